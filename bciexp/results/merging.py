# SHIM
# ruff: noqa
# mypy: ignore-errors
from bciexp.findings import Finding as Finding
from bciexp.findings import across_datasets as across_datasets


def named_notes(notes):
    return list(
        map(str, across_datasets({k: [Finding("", t) for t in v] for k, v in notes.items()}))
    )
