# SHIM
# ruff: noqa
# mypy: ignore-errors
from bciexp.results.reliance import open_shortcuts as open_shortcuts
from bciexp.results.reliance import shortcut_findings as shortcut_findings


def shortcut_notes(controls, reliance):
    return list(map(str, shortcut_findings(controls, reliance)))
