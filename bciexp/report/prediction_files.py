"""The predictions as CSV and as Parquet, written part by part."""

from collections.abc import Mapping
from functools import partial
from typing import Any, BinaryIO

import pandas as pd

from bciexp.atomic import Content, Files
from bciexp.report.files import csv_text
from bciexp.results.data import FORMAT
from bciexp.results.predictions import Predictions


def prediction_files(predictions: Predictions) -> Files:
    return {
        "predictions.csv": partial(_write_csv, predictions),
        "predictions.parquet": partial(_write_parquet, predictions),
    }


def csv_of_run(predictions: Predictions, pipeline: str, condition: Mapping[str, Any]) -> Content:
    """That of one MLflow run. Packed predictions become text only when the file is written."""
    if predictions.is_packed:
        return lambda stream: stream.write(csv_text(predictions.of(pipeline, condition)).encode())
    return csv_text(predictions.of(pipeline, condition))


def _write_csv(predictions: Predictions, stream: BinaryIO) -> None:
    for number, part in enumerate(predictions.parts()):
        stream.write(csv_text(part, header=number == 0).encode())


def _write_parquet(predictions: Predictions, stream: BinaryIO) -> None:
    import pyarrow
    from pyarrow.parquet import ParquetWriter

    def converted(part: pd.DataFrame) -> Any:
        mixed = dict.fromkeys(part.columns[part.dtypes == "object"], "str")  # such as ids
        return pyarrow.Table.from_pandas(part.astype(mixed), preserve_index=False, nthreads=1)

    tables = map(converted, predictions.parts())
    first = next(tables)
    schema = first.schema.with_metadata({**first.schema.metadata, "bciexp.format": str(FORMAT)})
    with ParquetWriter(stream, schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
