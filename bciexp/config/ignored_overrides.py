from typing import Any  # SHIM

from bciexp.config.experiment_file import ExperimentFile


def with_override_notes(experiment: Any, overrides: Any, parse_with: Any) -> Any:  # SHIM
    class Adapter(ExperimentFile):
        def experiments(self) -> Any:
            return parse_with(self.overrides)

        def _reopened(self, others: Any) -> Any:
            return Adapter({}, others, None, (), self.source)

    return Adapter({}, overrides, None, (), None).with_override_findings(experiment)  # type: ignore
