from typing import Any  # SHIM

from bciexp.building.file_entries import runnable_entry as runnable_entry  # SHIM


def described_entry(pipeline: Any) -> dict[str, Any]:  # SHIM
    return dict(pipeline.spec.to_json())
