"""What `run_experiment` returns for several datasets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from bciexp.report.files import file_stem
from bciexp.report.results import Results
from bciexp.results.across_datasets import COLUMNS
from bciexp.results.entries import ALL_DATASETS, tested_name
from bciexp.results.merging import merged_fields
from bciexp.results.overall_verdict import OverallVerdict
from bciexp.results.tables import with_shuffled


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CombinedResults(Results):
    __doc__ = Results.__doc__

    _parts: dict[str, Results]

    @property
    def datasets(self) -> Mapping[str, Any]:
        return dict(self._parts)

    @property
    def comparisons(self) -> pd.DataFrame:
        """A row per pair of pipelines over ``all`` datasets, and then each dataset's own rows."""
        over_all = self._across.pairs.assign(simulated=self.about["simulated"])
        over_all = with_shuffled(over_all, self.about)
        tables = [
            (ALL_DATASETS, over_all),
            *((n, own.comparisons) for n, own in self._parts.items()),
        ]
        filled = [table.assign(dataset=name) for name, table in tables if len(table)]
        empty = pd.DataFrame(columns=["dataset", *COLUMNS, "simulated", "shuffled"])
        table = pd.concat(filled, ignore_index=True) if filled else empty
        return table[["dataset", *table.columns.drop("dataset")]]

    @cached_property
    def figures(self) -> dict[str, bytes]:
        """As SVG, by file name. Each dataset's own are in a folder of its name."""
        each = {
            f"{file_stem(name)}/{file}": svg
            for name, own in self._parts.items()
            for file, svg in own.figures.items()
        }
        return self._overall_figures | each

    @cached_property
    def _overall_figures(self) -> dict[str, bytes]:
        from bciexp.report.figures.datasets import overall_figures

        return overall_figures(self._across, self.about)

    @cached_property
    def _verdict(self) -> list[str]:
        verdicts = {name: own._comparison_verdict for name, own in self._parts.items()}
        paragraphs = OverallVerdict(self._across, verdicts).paragraphs()
        if compared := next(iter(self._parts.values()))._compared_name:
            paragraphs[0] = f"At {compared}: {paragraphs[0]}"
        if simulated := [name for name, own in self._parts.items() if own.about["simulated"]]:
            whose = "" if len(simulated) == len(self._parts) else f" of {', '.join(simulated)}"
            paragraphs.append(f"The data{whose} is simulated.")
        return paragraphs

    @cached_property
    def _report(self) -> dict[str, str]:
        from bciexp.report.overall_report import overall_files

        return overall_files(self, self._overall_figures)


def combined(parts: Sequence[Results]) -> Results:
    """The results of one experiment, from those of each of its datasets."""
    if len(parts) == 1:
        return parts[0]
    named = {tested_name(own.about): own for own in parts}
    run_ids = {name: run_id for own in parts for name, run_id in own.run_ids.items()}
    return CombinedResults(**merged_fields(named), run_ids=run_ids, _parts=named)
