"""`Results` and `Winners`: what `run_experiment` and `tune_experiment` return to a user.

Both are thin public wrappers of an internal report.
"""

import html
import os
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from bciexp.errors import BciexpError, listing, unknown
from bciexp.findings import across_datasets
from bciexp.report.pages import analysis_caveats, caveat_suffix
from bciexp.report.report import Report
from bciexp.report.result_folder import write_results
from bciexp.report.study_report import StudyReport
from bciexp.report.table_files import csv_text, prediction_files
from bciexp.results.comparisons import moabb_table
from bciexp.results.tables import CHECK_TABLES, REPLAY_TABLES, SEARCH_TABLES, TABLES
from bciexp.spec.record import launch_json

if TYPE_CHECKING:
    import optuna
    from matplotlib.figure import Figure

    from bciexp.models.model import Model

FoldFitter = Callable[[str, Mapping[str, Any]], "Model"]
"""Fits a pipeline on the one fold of a dataset that has some values in the table ``scores``."""


class Results:
    """The tables of an experiment. With several datasets, each has the column ``dataset``.

    A *condition* is a variant of the evaluation, such as a class pair or a training size.

    Attributes
    ----------
    scores : a row per pipeline, test subject and fold. A failed fold has an ``error``.
    summary : a row per pipeline and condition, with means over subjects
    search : a row per tuned pipeline, fold and search trial
    candidates : a row per tuned pipeline, fold and candidate, with its ``weight`` in the winner
    importance : a row per tuned pipeline and hyperparameter, with its importance
    channels : for each pipeline that selects channels, how often each channel was kept
    curves : a row per network, fold and recorded epoch, with its losses
    patterns : for each pipeline with spatial filters, the first fold's patterns, a row per channel
    controls : a row per *control*, a classifier of a possible confound such as eye movement, with
        its score, or else why it was ``skipped``
    reliance : for each control above chance, whether each pipeline relies on that confound
    occlusion : for networks and tangent-space pipelines, the effect of masking a channel or time
    replay : the scores of decoding the test runs as a live stream, a row per pipeline, condition
        and subject
    replay_curve : a row per replayed pipeline, condition and threshold, with means over subjects
    timeline : a row per replayed pipeline, condition and decision, for the start of one test run
    notes : the warnings
    tracebacks : for each pipeline with failed folds, the traceback of its first failure
    about : the resolved experiment, the data fingerprint, package versions and the git commit
    run_ids : each pipeline's MLflow run id; filled in once the results are logged
    """

    def __init__(self, report: Report, fitters: Mapping[str, FoldFitter] | None = None) -> None:
        self._report = report
        self._fitters = fitters or {}  # by dataset
        tables = report.tables
        self.scores: pd.DataFrame = tables.scores
        self.summary: pd.DataFrame = tables.summary
        self.search: pd.DataFrame = tables.search
        self.candidates: pd.DataFrame = tables.candidates
        self.importance: pd.DataFrame = tables.importance
        self.channels: pd.DataFrame = tables.channels
        self.curves: pd.DataFrame = tables.curves
        self.patterns: pd.DataFrame = tables.patterns
        self.controls: pd.DataFrame = tables.controls
        self.reliance: pd.DataFrame = tables.reliance
        self.occlusion: pd.DataFrame = tables.occlusion
        self.replay: pd.DataFrame = tables.replay
        self.replay_curve: pd.DataFrame = tables.replay_curve
        self.timeline: pd.DataFrame = tables.timeline
        findings = across_datasets({dataset.name: dataset.findings for dataset in report.datasets})
        self.notes: list[str] = list(map(str, findings))
        self.tracebacks: dict[str, str] = {}
        for dataset in reversed(report.datasets):  # so that the first dataset's traceback wins
            self.tracebacks |= dataset.tracebacks
        self.about: dict[str, Any] = launch_json([dataset.record for dataset in report.datasets])
        self.run_ids: dict[str, str] = {}

    @property
    def predictions(self) -> pd.DataFrame:
        """A row per pipeline, fold and test trial."""
        return self._report.predictions.whole()

    @property
    def comparisons(self) -> pd.DataFrame:
        """A row per compared pair of pipelines, with the test of their difference.

        With several datasets, the overall rows (dataset ``all``) come first, then each dataset's.
        """
        return self._report.pair_table

    @property
    def ranking(self) -> pd.DataFrame:
        """A row per pipeline: its score on each dataset, its ``mean`` and its ``mean_rank``."""
        return self._report.across.ranking.copy()

    @cached_property
    def datasets(self) -> Mapping[str, "Results"]:
        """Each dataset's own results, by its name in the tables."""
        report = self._report
        if not report.has_several_datasets:
            return {report.datasets[0].name: self}
        return {
            dataset.name: Results(report.of_dataset(dataset), self._fitters)
            for dataset in report.datasets
        }

    def model(self, pipeline: str, fold: int | None = None, **columns: Any) -> "Model":
        """Return the model that made one fold's predictions. It is fitted again, but not tuned.

        Name the fold by as many columns of ``scores`` as tell it apart, as in
        ``model("csp_lda", fold=0, subject=3)``. They are ``dataset``, ``subject``, ``session``,
        ``fold``, ``seed``, ``split_id`` and any conditions.
        """
        if not self._fitters:
            raise BciexpError(
                "these results were read back from a store, which has no trials. Call "
                "run_experiment on the same experiment: its finished folds come from the cache"
            )
        names = [dataset.name for dataset in self._report.datasets]
        dataset = columns.pop("dataset", names[0] if len(names) == 1 else None)
        if dataset not in names:
            raise BciexpError(f"say which dataset the fold is of, by dataset: {listing(names)}")
        return self._fitters[dataset](pipeline, columns | ({} if fold is None else {"fold": fold}))

    @property
    def verdict(self) -> str:
        """What the experiment shows, in about three lines of plain text."""
        return "\n".join(self._report.verdict)

    @property
    def details(self) -> str:
        """The verdict's evidence and limits, with a line for each paragraph."""
        return "\n".join(self._report.details)

    @property
    def methods(self) -> str:
        """What was done, in paragraphs for a paper."""
        return "\n\n".join(self._report.methods)

    @property
    def figures(self) -> dict[str, bytes]:
        """The report's figures as SVG, by file name. Several datasets get a folder each."""
        return self._report.figures

    def figure(self, name: str) -> "Figure":
        """Return one of the `figures`, such as ``accuracy``, as a new matplotlib figure."""
        return self._report.figure(name)

    def to_moabb(self, metric: str | None = None) -> pd.DataFrame:
        """Make the table that MOABB's plots and statistics take, of the pipelines that finished.

        ``score`` defaults to the experiment's metric, in the condition that `verdict` is about.
        """
        tables = [moabb_table(dataset.comparison, metric) for dataset in self._report.datasets]
        return pd.concat(tables, ignore_index=True)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables, the report, its figures and ``about.json``: all of them, or none.

        An existing file is overwritten only if this experiment wrote it and it is unedited.
        """
        nonempty_replay_tables = [name for name in REPLAY_TABLES if len(getattr(self, name))]
        names = [*TABLES, *CHECK_TABLES, *nonempty_replay_tables]
        tables = {f"{name}.csv": csv_text(getattr(self, name)) for name in names}
        files = {**tables, **prediction_files(self._report.predictions)}
        about = {**self.about, "notes": self.notes, "tracebacks": self.tracebacks}
        write_results(folder, "run", about, files, self._report.files)

    def __repr__(self) -> str:
        title = f"Results of {self._report.name}{analysis_caveats(self._report).lower()}"
        return f"{title}\n{self._short_summary('n_failed').to_string(index=False)}"

    def _repr_html_(self) -> str:
        table = self._short_summary("fit_s", "simulated").to_html(index=False)
        verdict = [f"<p>{html.escape(paragraph)}</p>" for paragraph in self._report.verdict]
        return "".join([table, *verdict])

    def _short_summary(self, *last_columns: str) -> pd.DataFrame:
        report = self._report
        metric = report.datasets[0].metric
        columns = ["dataset"] if report.has_several_datasets else []
        columns += ["pipeline", *report.conditions, metric, f"{metric}_low", f"{metric}_high"]
        columns += ["accuracy", "roc_auc", *last_columns]
        distinct_columns = list(dict.fromkeys(columns))  # the metric may be accuracy or roc_auc
        return self.summary[distinct_columns].round(3)


class Winners:
    """The settings that a search over all the data chose.

    A *study* is one search, and its *winner* is its best trial, or a blend of the best few.
    A ``selection_score`` is the best of many tries on the same data, and so overestimates the
    performance on new data.

    Attributes
    ----------
    search : a row per pipeline, study and search trial
    candidates : the same rows, with each one's name in words and its ``weight`` in the winner
    importance : a row per pipeline and hyperparameter, with its importance
    channels : for each pipeline that selects channels, how many of its winners keep each channel
    experiments : ready-to-run experiment files, as text by file name
    errors : for each study in which every trial failed, the first cause
    notes, about, run_ids : as in `Results`
    """

    def __init__(
        self, report: StudyReport, copies: Mapping[str, Mapping[str, "optuna.Study | None"]]
    ) -> None:
        self._report = report
        self._copies = copies  # by pipeline and subject
        studies = report.studies
        self.search: pd.DataFrame = studies.search
        self.candidates: pd.DataFrame = studies.candidates
        self.importance: pd.DataFrame = studies.importance
        self.channels: pd.DataFrame = studies.channels
        self.experiments: dict[str, str] = studies.experiment_files
        self.errors: dict[str, str] = studies.errors
        self.notes: list[str] = [str(finding) for finding in studies.findings]
        self.about: dict[str, Any] = studies.record.to_json()
        self.run_ids: dict[str, str] = {}

    @property
    def best(self) -> pd.DataFrame:
        """The row of each study's winner, with its ``corrected_score``.

        For a blend, it is the row of the best member, with the blend's ``selection_score``.
        """
        return self._report.studies.best

    @property
    def front(self) -> pd.DataFrame:
        """The rows on each study's Pareto front. With one objective, that is the winner."""
        return self._report.studies.front

    @property
    def figures(self) -> dict[str, bytes]:
        """The figures as SVG, by file name."""
        return self._report.figures

    def figure(self, name: str) -> "Figure":
        """Return one of the `figures` as a new matplotlib figure."""
        return self._report.figure_set.figure(name)

    def study(
        self, pipeline: str | None = None, subject: int | str | None = None
    ) -> "optuna.Study":
        """Return a pipeline's Optuna study, as a copy in memory. ``per_subject`` needs a subject.

        Its trials have the numbers of ``search``. With one objective, their value is the
        ``smooth_score``. Its ``best_trial`` need not be the winner, which is in `best`.
        """
        pipeline = pipeline or _only(self._copies, "pipeline")
        if pipeline not in self._copies:
            raise BciexpError(f"the studies have {unknown('pipeline', pipeline, self._copies)}")
        by_subject = self._copies[pipeline]
        name = _only(by_subject, "subject") if subject is None else str(subject)
        if name not in by_subject:
            raise BciexpError(f"{pipeline} has {unknown('subject', name, by_subject)}")
        if (study := by_subject[name]) is None:
            raise BciexpError(
                f"the study of {pipeline} cannot be read here, as when a Dask worker holds it. Set "
                "tuning.storage to a database that this machine reaches too"
            )
        return study

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the experiment files, the tables, the report, its figures and ``about.json``.

        An existing file is overwritten only if this experiment wrote it and it is unedited.
        """
        tables = {f"{name}.csv": csv_text(getattr(self, name)) for name in SEARCH_TABLES}
        files = self.experiments | tables
        about = {**self.about, "notes": self.notes, "errors": self.errors}
        write_results(folder, "tune", about, files, self._report.files)

    def __repr__(self) -> str:
        record = self._report.studies.record
        title_suffix = caveat_suffix(simulated=record.simulated).lower()
        columns = ["pipeline", "subject", "selection_score", "corrected_score", "n_channels"]
        table = self.best[columns].round(3).to_string(index=False)
        return f"Winners of {record.experiment.name}{title_suffix}\n{table}"


def _only(choices: Mapping[str, Any], kind: str) -> str:
    if len(choices) != 1:
        raise BciexpError(f"say which study you want, by {kind}: {listing(choices)}")
    return next(iter(choices))
