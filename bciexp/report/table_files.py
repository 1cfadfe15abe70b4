"""Tables as the content of files: CSV that is safe in a spreadsheet, Parquet, and LaTeX."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, BinaryIO

import pandas as pd

from bciexp.atomic import Content, FileContents
from bciexp.hashing import digest
from bciexp.results.predictions import Predictions
from bciexp.results.tables import FORMAT, Condition

# A spreadsheet may run text that starts with one of =@+-, a tab or a return, unless it is a number.
_FORMULA = re.compile(r"[=@\t\r]|[+-](?!\d+(\.\d+)?$)")
_LATEX_ESCAPES = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # At the start of a row, these two would be read as options of the line break before it.
        "[": "{[}",
        "*": "{*}",
        "–": "--",
    }
)


def file_stem(name: object) -> str:
    """Turn a name into a portable file name. An altered name gets a hash, to stay unique.

    >>> file_stem("csp_lda"), file_stem("CSP+LDA <b>")[:9]
    ('csp_lda', 'CSP_LDA_b')
    """
    text = str(name)
    # A short name is safe as it is, if it is in lower case: some file systems ignore case.
    if re.fullmatch(r"[a-z0-9_][a-z0-9_-]{0,59}", text):
        return text
    words = re.findall(r"[^\W_]+", text, re.ASCII)
    return f"{'_'.join(words)[:50]}-{digest(text)[:6]}".lstrip("-")


def csv_text(table: pd.DataFrame, *, header: bool = True) -> str:
    """Write CSV. Text that a spreadsheet would run as a formula gets an apostrophe before it.

    >>> csv_text(pd.DataFrame({"pipeline": ["=1+1", "csp", "-1"]})).split()
    ['pipeline', "'=1+1", 'csp', '-1']
    """
    safe = table.copy(deep=False)
    for column in table.select_dtypes(exclude=["number", "bool"]):
        if formulas := list(filter(_is_formula, table[column].unique())):
            safe[column] = table[column].replace({text: f"'{text}" for text in formulas})
    return str(safe.to_csv(index=False, header=header, lineterminator="\n"))


def without_formula_escape(cell: str) -> str:
    """Remove the apostrophe that `csv_text` may have put before a cell."""
    return cell[1:] if cell.startswith("'") and _is_formula(cell[1:]) else cell


def _is_formula(value: Any) -> bool:
    return isinstance(value, str) and bool(_FORMULA.match(value))


def prediction_files(predictions: Predictions) -> FileContents:
    """Return the two files of all predictions, each as a function that writes it in chunks."""
    return {
        "predictions.csv": partial(_write_csv, predictions),
        "predictions.parquet": partial(_write_parquet, predictions),
    }


def csv_of_run(predictions: Predictions, pipeline: str, condition: Condition) -> Content:
    """Return one pipeline's predictions as CSV text, or as a function that writes that text."""
    if predictions.is_packed:  # they are large, so make the text only on demand
        return lambda stream: stream.write(csv_text(predictions.of(pipeline, condition)).encode())
    return csv_text(predictions.of(pipeline, condition))


def _write_csv(predictions: Predictions, stream: BinaryIO) -> None:
    for number, part in enumerate(predictions.parts()):
        stream.write(csv_text(part, header=number == 0).encode())


def _write_parquet(predictions: Predictions, stream: BinaryIO) -> None:
    import pyarrow
    from pyarrow.parquet import ParquetWriter

    def as_arrow(part: pd.DataFrame) -> Any:
        # A Parquet column has one type, so one with subjects 1 and "a" becomes text.
        as_text = dict.fromkeys(part.columns[part.dtypes == "object"], "str")
        return pyarrow.Table.from_pandas(part.astype(as_text), preserve_index=False, nthreads=1)

    tables = map(as_arrow, predictions.parts())
    first = next(tables)
    # The first chunk gives the schema. The version of our table format is added to it.
    schema = first.schema.with_metadata({**first.schema.metadata, "bciexp.format": str(FORMAT)})
    with ParquetWriter(stream, schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def latex_table(rows: Sequence[Mapping[str, str]], *, n_text_columns: int, comment: str) -> str:
    """Write a ``tabular`` for the booktabs package, with text on the left and numbers right."""
    headers = list(dict.fromkeys(header for row in rows for header in row))  # distinct, in order
    alignments = "l" * n_text_columns + "r" * (len(headers) - n_text_columns)
    lines = [
        f"% {' '.join(comment.split())}",
        rf"\begin{{tabular}}{{{alignments}}}",
        r"\toprule",
        _latex_line(headers),
        r"\midrule",
        *(_latex_line([row.get(header, "") for header in headers]) for row in rows),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _latex_line(cells: Sequence[str]) -> str:
    return " & ".join(str(cell).translate(_LATEX_ESCAPES) for cell in cells) + r" \\"
