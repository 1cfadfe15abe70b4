"""Tables as the content of files: CSV that is safe in a spreadsheet, and Parquet."""

import io
import re
from collections.abc import Sequence
from functools import partial
from typing import Any, BinaryIO

import pandas as pd

from bciexp.atomic import Content, FileContents
from bciexp.hashing import digest
from bciexp.results.predictions import Predictions
from bciexp.results.tables import FORMAT, Condition

# From pandas 3.1 on, floats are read exactly by default, and this argument is deprecated.
_EXACT_FLOATS = {"float_precision": "round_trip"} if pd.__version__.startswith("3.0.") else {}
_TEXT_COLUMNS = (  # read as text even if they look like numbers, such as the subject "07"
    *("dataset", "pipeline", "member", "subject", "session", "run", "split_id", "study"),
    *("label", "predicted", "error", "channel", "reads", "skipped"),
    *("command", "outcome", "task", "candidate", "model", "bands", "times"),
)
# A spreadsheet may run text that starts with one of =@+-, a tab or a return, unless it is a number.
_FORMULA = re.compile(r"[=@\t\r]|[+-](?!\d+(\.\d+)?$)")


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


def read_table(csv: bytes, text_conditions: Sequence[str] = ()) -> pd.DataFrame:
    """Read a result table that `csv_text` wrote. ``text_conditions`` are further text columns."""
    text_columns = [*_TEXT_COLUMNS, *text_conditions]
    table = pd.read_csv(
        io.BytesIO(csv),
        dtype=dict.fromkeys(text_columns, str),
        keep_default_na=False,
        na_values=[""],
        **_EXACT_FLOATS,
    )
    for column in table.columns.intersection(text_columns):
        table[column] = table[column].fillna("").map(without_formula_escape)
    return table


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
