"""A Griffe extension that lets mkdocstrings read bciexp's docstrings.

They have numpy's sections, but types are left to the signature: an entry is ``name : meaning``.
"""

import re
import textwrap

import griffe

HEADING = re.compile(r"^(\w[\w ]*\n-{3,}\n)", re.MULTILINE)
ENTRY = re.compile(r"^(\*{0,2}\w+(?:, \w+)*) : ", re.MULTILINE)
DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


def as_markdown(text: str) -> str:
    """Text outside the sections, with its entries as a list and its examples as code."""
    return DOCTEST.sub(r"```pycon\n\g<0>\n```", ENTRY.sub(r"- `\1`: ", text))


def as_numpy(heading: str, body: str) -> str:
    """A section, with each meaning below its name. Any text after the entries becomes a note."""
    if heading.startswith(("Examples", "Notes", "References")):
        return heading + body
    entries, _, note = body.partition("\n\n")
    while ENTRY.match(note) or note.startswith(" "):
        more, _, note = note.partition("\n\n")
        entries += f"\n\n{more}"
    if not heading.startswith(("Returns", "Yields")):
        entries = ENTRY.sub(r"\1\n    ", entries)
    elif ENTRY.match(entries):
        entries = ENTRY.sub(r"\1 :\n    ", entries)
    else:
        entries = ":\n" + textwrap.indent(entries, "    ")
    return f"{heading}{entries}\n\n" + (f"Notes\n-----\n{note}" if note.strip() else "")


class ShortEntries(griffe.Extension):
    def on_object(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            text, *parts = HEADING.split(obj.docstring.value)
            sections = map(as_numpy, parts[::2], parts[1::2])
            obj.docstring.value = (as_markdown(text) + "".join(sections)).rstrip()
