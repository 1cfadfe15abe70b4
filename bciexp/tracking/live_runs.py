"""Each pipeline's MLflow run while its folds end."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

from bciexp.data.recording import Subject
from bciexp.engine.outcome import Outcome
from bciexp.engine.watching import Cell, Watcher
from bciexp.engine.workload import Workload
from bciexp.evaluation.metrics import METRICS
from bciexp.events import Event
from bciexp.neural import Network
from bciexp.pipeline.tree import Pipeline
from bciexp.results import replay
from bciexp.results.tables import by_member, score_table, summary_row
from bciexp.tracking.run_record import OVERVIEW, RunRecord
from bciexp.tracking.run_records import PlannedRun
from bciexp.tracking.tracker import Tracker
from bciexp.tracking.views import SCORES, absolute_storage
from bciexp.tuning.space import tuning_of

_UNBOUNDED_TRIALS = 1000  # the steps that a fold has, where a study's budget is no number

Points = dict[str, dict[int, float]]


@dataclass
class _Run:
    """
    Attributes
    ----------
    places : for each of its folds in `Workload.folds`, the position among its own
    subjects : for each, how many of its folds test them
    """

    planned: PlannedRun
    places: dict[int, int]
    subjects: Counter[Subject]
    outcomes: dict[int, Outcome] = field(default_factory=dict)
    folds_of: dict[Subject, list[int]] = field(default_factory=lambda: defaultdict(list))


class LiveRuns(Watcher):
    """Curves run through a pipeline's folds one after another, whatever order those end in.

    So every value has a step of its own, and a launch that resumes logs none twice.
    """

    def __init__(
        self, tracker: Tracker, work: Workload, planned: Sequence[PlannedRun], metric: str
    ) -> None:
        self._tracker, self._work, self._metric = tracker, work, metric
        self._runs: dict[Cell, _Run] = {}
        self._last_epoch: dict[tuple[Cell, str], int] = {}
        for run in planned:
            seeds, number = range(run.pipeline.seeds), work.numbered.index(run.pipeline)
            folds = [n * len(work.splits) + s for n in seeds for s in run.splits]
            tested = (work.runner.trials.by_subject(work.folds[s].test) for s in folds)
            subjects = Counter(subject for parts in tested for subject, _ in parts)
            own = _Run(run, {s: place for place, s in enumerate(folds)}, subjects)
            self._runs |= {(number, s): own for s in folds}
            tracker.add(run.record)
            self._send(own, tags=_progress(own))
        self._voting = [list(_votes_with(own, work.pipelines)) for own in work.numbered]

    def heard(self, event: Event) -> None:
        p, s = event["cell"]
        if event["kind"] == "trial" and event["found"]["state"] == "complete":
            values = {"selection_score": event["found"]["selection_score"]}
            step = event["found"]["number"]
        elif event["kind"] == "epoch" and not (event.get("aside") or "trying" in event):
            values, step = event["values"], event["epoch"] - 1
            # Of several networks inside one estimator, only the first is drawn.
            if step <= self._last_epoch.get(key := ((p, s), event.get("member", "")), -1):
                return
            self._last_epoch[key] = step
        else:
            return
        for number, member in [(p, ""), *self._voting[p]]:
            if (run := self._runs.get((number, s))) and s not in run.outcomes:
                curves = {name: {step: value} for name, value in values.items()}
                self._send(
                    run, series=self._at_steps_of_fold(run, s, event.get("member", member), curves)
                )

    def ended(self, cell: Cell, outcome: Outcome) -> None:
        if (run := self._runs.get(cell)) is None:
            return
        run.outcomes[s := cell[1]], series = outcome, Points()
        for member, own in by_member(outcome):
            curves = {name: dict(enumerate(v)) for name, v in own.curves.items() if name != "kept"}
            if own.search:
                scored = own.search.complete
                curves["selection_score"] = {t.number: t.selection_score or 0 for t in scored}
            series |= self._at_steps_of_fold(run, s, member.get("member", ""), curves)
        series |= self._subject_scores(run, s)
        is_complete = len(run.outcomes) == len(run.places)
        self._send(
            run, series=series, tags=_progress(run), metrics=self._means(run) if is_complete else {}
        )

    def _at_steps_of_fold(self, run: _Run, s: int, member: str, curves: Points) -> Points:
        placed, prefix = {}, f"{OVERVIEW}{member}." if member else OVERVIEW
        for name, values in curves.items():
            is_search = name == "selection_score"
            tuning = tuning_of(run.planned.pipeline, self._work.tuning)
            most_trials = tuning.most_trials or _UNBOUNDED_TRIALS
            size = most_trials if is_search else _most_epochs(run.planned.pipeline)
            start = run.places[s] * size
            placed[prefix + name] = {start + step: v for step, v in values.items() if step < size}
        return placed

    def _subject_scores(self, run: _Run, s: int) -> Points:
        """Of those whose folds have all ended."""
        work, found = self._work, defaultdict[str, dict[int, float]](dict)
        names = {"subject_accuracy": "accuracy", f"{OVERVIEW}subject_{self._metric}": self._metric}
        for subject, _ in work.runner.trials.by_subject(work.folds[s].test):
            (folds := run.folds_of[subject]).append(s)
            if len(folds) < run.subjects[subject] or any(run.outcomes[n].error for n in folds):
                continue
            each = [work.metrics_of(work.folds[n], run.outcomes[n], subject) for n in folds]
            for name, metric in names.items():
                if values := [own[metric] for own in each if not math.isnan(own[metric])]:
                    found[name][list(run.subjects).index(subject)] = fmean(values)
        return found

    def _means(self, run: _Run) -> dict[str, float]:
        """A pipeline that is through shows its score while the others go on."""
        work, planned = self._work, run.planned
        folds, outcomes = [work.folds[s] for s in run.places], [run.outcomes[s] for s in run.places]
        scores = score_table(planned.pipeline.name, work.runner.trials, folds, outcomes)
        row = summary_row(scores, {}, math.nan, None)
        return {
            name: row[name] for name in (*METRICS, f"{self._metric}_low", f"{self._metric}_high")
        }

    def _send(self, run: _Run, **news: Any) -> None:
        record = run.planned.record
        self._tracker.add(RunRecord(name=record.name, key=record.key, **news))


def scores_view(
    planned: Sequence[Sequence[PlannedRun]], experiments: Sequence[Mapping[str, Any]]
) -> dict[str, Any]:
    """From each dataset's runs and resolved experiment."""
    params = (item for runs in planned for run in runs for item in run.record.params.items())
    experiment = next((own for own in experiments if "tuning" in own), experiments[0])
    searched = dict.fromkeys(name for name, value in params if '"search"' in value)
    view = {"name": SCORES, "metric": experiment["metric"], "settings": list(searched)}
    view |= (
        {"more_metrics": list(replay.SCORES)} if any("replay" in own for own in experiments) else {}
    )
    tuning = experiment.get("tuning") if searched else None
    return view | ({"storage": absolute_storage(tuning["storage"])} if tuning else {})


def _progress(run: _Run) -> Mapping[str, str]:
    return {"progress": f"{len(run.outcomes)} of {len(run.places)} folds"}


def _votes_with(pipeline: Pipeline, pipelines: Sequence[Pipeline]) -> Iterator[tuple[int, str]]:
    """The votes that count a pipeline's folds, each with its name for that member."""
    for number, own in enumerate(pipelines):
        members = _voters(own) if own.join == "vote" else ()
        yield from ((number, member.name) for member in members if member.key == pipeline.key)


def _voters(vote: Pipeline) -> Iterator[Pipeline]:
    for member in vote.branches:
        yield from _voters(member) if member.join == "vote" else [member]


def _most_epochs(pipeline: Pipeline) -> int:
    epochs = (step.settings.get("epochs") for step in pipeline.all_steps if step.is_a(Network))
    return max((count for count in epochs if isinstance(count, int)), default=0)
