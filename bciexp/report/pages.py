"""Fills in the HTML templates in ``templates/``. Each page is one file that needs nothing else."""

import base64
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape


@dataclass(frozen=True, kw_only=True)
class PageTop:
    """What every page starts with.

    Attributes
    ----------
    marks : the `title_marks`, which follow the title in another colour
    description : a line on the data
    """

    title: str
    marks: str
    description: str
    warnings: Sequence[str]


def render(template: str, figures: Mapping[str, bytes], **values: Any) -> Markup:
    """Fill in a template. Users' text in the values is escaped.

    ``figures`` are SVG files by name, which are put into the page. A whole page needs a `PageTop`
    as the value ``top``.
    """
    environment = Environment(
        loader=PackageLoader("bciexp.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    # A pipeline's figure is named `<pipeline>.<kind>`, and any other by its kind alone.
    environment.tests["kind_in"] = lambda name, kinds: name.rpartition(".")[2] in kinds
    environment.filters["prose"] = _as_prose
    encoded = {
        name.removesuffix(".svg"): base64.b64encode(svg).decode() for name, svg in figures.items()
    }
    page = environment.get_template(f"{template}.html.jinja")
    return Markup(page.render(figures=encoded, **values))


def _as_prose(message: str) -> Markup:
    """Turn a message into a sentence, with its `code` marked up.

    Only a few first words get a capital, because a message may start with a user's name.
    """
    sentence = re.sub(r"^(the|these|a) ", lambda word: word[0].capitalize(), message)
    return Markup(re.sub(r"`([\w:. -]+)`", r"<code>\1</code>", str(escape(sentence))))
