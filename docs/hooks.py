"""MkDocs hooks: keep links that leave docs/ working, and check that the API pages are complete."""

import logging
import posixpath
import re
from importlib import import_module
from pathlib import Path

from mkdocs.structure.files import File

PUBLIC_MODULES = (
    "bciexp",
    "bciexp.datasets",
    "bciexp.paradigms",
    "bciexp.steps",
    "bciexp.neural",
    "bciexp.neural.modules",
    "bciexp.evaluation",
)
ROOT = Path(__file__).resolve().parents[1]
UPWARD_LINK = re.compile(r"(?<=\]\()\.\./[^)#\s]+")
log = logging.getLogger("mkdocs.hooks")


def outside_file(page, link):
    """The path from the checkout's root, if a link leads out of docs/ and not to a page."""
    path = posixpath.normpath(posixpath.join("docs", posixpath.dirname(page.src_uri), link))
    is_outside = not path.startswith(("docs/", "../")) and not path.endswith(".md")
    return path if is_outside and (ROOT / path).is_file() else None


def on_files(files, config):
    """Copy such files, as the notebooks, into the site's folder `checkout`."""
    paths = {
        outside_file(page, link)
        for page in files.documentation_pages()
        for link in UPWARD_LINK.findall(page.content_string)
    }
    for path in sorted(paths - {None}):
        files.append(File.generated(config, f"checkout/{path}", abs_src_path=str(ROOT / path)))
    return files


def on_page_markdown(markdown, page, **_):
    def to_the_copy(link):
        path = outside_file(page.file, link[0])
        return "../" * page.file.src_uri.count("/") + f"checkout/{path}" if path else link[0]

    return UPWARD_LINK.sub(to_the_copy, markdown)


def on_post_build(config):
    """mkdocstrings reads the source without running it, so it may miss a lazily exported name."""
    pages = Path(config.site_dir, "api").glob("*.html")
    html = "".join(page.read_text(encoding="utf-8") for page in pages)
    headings = set(re.findall(r'<h\d id="([\w.]+)"', html))
    for module in PUBLIC_MODULES:
        for name in import_module(module).__all__:
            if f"{module}.{name}" not in headings:
                log.warning(f"the API pages lack {module}.{name}")
