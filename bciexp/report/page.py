"""Filling in a report's template."""

import base64
import re
from collections.abc import Mapping
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from bciexp.report.console import marks


def page(template: str, about: dict[str, Any], figures: Mapping[str, bytes], **values: Any) -> str:
    loader = PackageLoader("bciexp.report", ".")
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.tests["kind_in"] = lambda name, kinds: name.rpartition(".")[2] in kinds
    environment.filters["prose"] = _prose
    inline = {
        name.removesuffix(".svg"): base64.b64encode(v).decode() for name, v in figures.items()
    }
    return environment.get_template(f"{template}.html.jinja").render(
        about=about, marks=marks(about).strip(), figures=inline, **values
    )


def _prose(text: str) -> Markup:
    """A message as a sentence. It may start with a user's name for something, which stays."""
    text = re.sub(r"^(the|these|a) ", lambda found: found[0].capitalize(), text)
    return Markup(re.sub(r"`([\w:. -]+)`", r"<code>\1</code>", str(escape(text))))
