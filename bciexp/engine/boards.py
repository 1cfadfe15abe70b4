"""An adapter."""  # SHIM

from typing import Any

from bciexp.progress import Progress


class FitBoard:
    def __init__(self, work: Any) -> None:
        self.progress = Progress("Fitting", None)

    def heard(self, event: Any) -> None:
        pass
