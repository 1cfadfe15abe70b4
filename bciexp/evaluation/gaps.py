# ruff: noqa
# SHIM adapter
from bciexp.evaluation.splits import Split, gap_keeper


def keeping_apart(table):  # type: ignore[no-untyped-def]
    return lambda train, test: gap_keeper(table)(Split(0, train, test)).train
