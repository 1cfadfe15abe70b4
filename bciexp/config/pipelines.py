from types import SimpleNamespace  # SHIM
from typing import Any

from bciexp.config import pipeline_section


def parse_pipelines(*arguments: Any) -> Any:  # SHIM
    section = pipeline_section.parse_pipelines(*arguments)
    return SimpleNamespace(places=dict.fromkeys(section.pipelines, ()))
