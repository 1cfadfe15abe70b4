"""Tables for a paper."""

from collections.abc import Sequence

_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "–": "--",
}


def latex_table(rows: Sequence[dict[str, str]], n_left: int, comment: str) -> str:
    """A ``tabular`` for the booktabs package. The first ``n_left`` columns are text."""
    headers = list(rows[0])
    lines = [
        " & ".join(str(cell).translate(str.maketrans(_ESCAPES)) for cell in cells) + r" \\"
        for cells in [headers, *([row.get(name, "") for name in headers] for row in rows)]
    ]
    return "\n".join(
        [
            f"% {' '.join(comment.split())}",
            rf"\begin{{tabular}}{{{'l' * n_left}{'r' * (len(headers) - n_left)}}}",
            *(r"\toprule", lines[0], r"\midrule", *lines[1:], r"\bottomrule"),
            "\\end{tabular}\n",
        ]
    )
