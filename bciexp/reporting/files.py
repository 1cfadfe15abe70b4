"""Writing tables that open safely in a spreadsheet."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

_FORMULA = re.compile(r"[=@\t\r]|[+-](?!\d+(\.\d+)?$)")


def csv_text(table: pd.DataFrame) -> str:
    """CSV in which text that a spreadsheet would run as a formula starts with an apostrophe.

    >>> csv_text(pd.DataFrame({"pipeline": ["=1+1", "csp", "-1"]})).split()
    ['pipeline', "'=1+1", 'csp', '-1']
    """
    safe = table.copy(deep=False)
    for column in table.select_dtypes(exclude=["number", "bool"]):
        if risky := {v: f"'{v}" for v in table[column].unique() if _is_formula(v)}:
            safe[column] = table[column].replace(risky)
    return str(safe.to_csv(index=False, lineterminator="\n"))


def write_text(path: Path, text: str) -> None:
    """Replace a file in one step, so that a failure leaves the old one whole."""
    draft = path.with_name(f".{path.name}.part")
    try:
        draft.write_text(text, encoding="utf-8", newline="")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _is_formula(value: Any) -> bool:
    return isinstance(value, str) and bool(_FORMULA.match(value))
