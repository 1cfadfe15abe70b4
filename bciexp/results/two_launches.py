"""Two launches side by side: what differs between them, and their scores on the splits they share.

The first is called A and the second B. A difference is B minus A.
"""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from bciexp.migrations.experiments import current_experiment_in_about
from bciexp.results.comparisons import Comparison, trains_on_others
from bciexp.results.pairs import pair_table
from bciexp.results.tables import by_condition, condition_name, rows_in, rows_of
from bciexp.spec.experiment import USUAL_MARGIN, SectionSpec

_ABSENT = "-"
_FACTS = {
    "code": ("own_code", "code_fingerprint", "versions", "git_commit", "git_dirty"),
    "data": ("data_fingerprint", "n_subjects", "n_trials", "classes", "channels", "sfreq"),
}


@dataclass(frozen=True, eq=False)
class ScoredLaunch:
    """What is compared of a launch. Its tables are those of `bciexp.Results`."""

    name: str
    about: Mapping[str, Any]
    scores: pd.DataFrame
    summary: pd.DataFrame

    @cached_property
    def experiment(self) -> Mapping[str, Any]:
        values = current_experiment_in_about(self.about["experiment"])
        return {key: value for key, value in values.items() if key != "format"}

    def evaluation_of(self, dataset: str) -> SectionSpec:
        sections = self.about.get("datasets", {}).get(dataset, self.experiment)
        return SectionSpec.from_json(sections["evaluation"])


class Change(NamedTuple):
    """One thing that differs. Its ``kind`` is ``settings``, ``code`` or ``data``."""

    kind: str
    what: str
    a: str
    b: str


def changes(a: ScoredLaunch, b: ScoredLaunch) -> list[Change]:
    """List what differs in the settings, the code and the data."""
    settings = list(_differences("settings", "", a.experiment, b.experiment))
    # A pipeline inherits some of the paradigm's values. Such a change is listed once.
    inherited = {
        (_last_key(each), each.a, each.b) for each in settings if each.what.startswith("paradigm.")
    }
    all_changes = [
        each
        for each in settings
        if not (
            each.what.startswith("pipelines.") and (_last_key(each), each.a, each.b) in inherited
        )
    ]
    for kind, keys in _FACTS.items():
        facts = (
            {key: each.about.get(key, {} if key == "own_code" else None) for key in keys}
            for each in (a, b)
        )
        all_changes += _differences(kind, "", *facts)
    return all_changes


def _last_key(change: Change) -> str:
    return change.what.rpartition(".")[2]


def _differences(kind: str, path: str, a: Any, b: Any) -> Iterator[Change]:
    """Yield the innermost values that differ, each by its dotted path."""
    if a == b:
        return
    if path.endswith(".steps") and isinstance(a, list) and isinstance(b, list):
        names_a, names_b = ([next(iter(step)) for step in steps] for steps in (a, b))
        if names_a != names_b:
            yield Change(kind, path, ", ".join(names_a), ", ".join(names_b))
        a, b = _by_step(a), _by_step(b)
        for name in filter(b.__contains__, a):
            yield from _differences(kind, path.removesuffix("steps") + name, a[name], b[name])
    elif path == "dataset" and list in (type(a), type(b)):
        by_name = (
            {
                each.get("as", each["name"]): each
                for each in (side if isinstance(side, list) else [side])
            }
            for side in (a, b)
        )
        yield from _differences(kind, path, *by_name)
    elif isinstance(a, Mapping) and isinstance(b, Mapping):
        for key in {**a, **b}:
            yield from _differences(kind, f"{path}.{key}".lstrip("."), a.get(key), b.get(key))
    elif path.startswith("pipelines.") and path.count(".") == 1 and None in (a, b):
        yield Change(kind, path, *("absent" if side is None else "present" for side in (a, b)))
    else:
        yield Change(kind, path, _as_text(a), _as_text(b))


def _by_step(steps: list[Mapping[str, Any]]) -> dict[str, Any]:
    """Map each step's name to its settings. A name that comes again gets a prime."""
    settings: dict[str, Any] = {}
    for step in steps:
        name = next(iter(step))
        values = step[name] if len(step) == 1 else step  # a choice of steps has several keys
        while name in settings:
            name += "'"
        settings[name] = values
    return settings


def _as_text(value: Any) -> str:
    if value is None:
        return _ABSENT
    return (
        value if isinstance(value, str) else json.dumps(value, ensure_ascii=False).replace('"', "")
    )


def paired_scores(a: ScoredLaunch, b: ScoredLaunch) -> pd.DataFrame:
    """Test each pipeline's change on the splits that both launches have, by B's metric and test.

    There is a row for each dataset, condition and pipeline, and Holm's correction covers them all.
    If the launches share no pipeline, each of B's is paired with A's reference, or else its first.
    """
    conditions = [name for name in b.about.get("conditions", ()) if name in a.scores]
    rows, tests = [], []
    for keys, scores_b in by_condition(b.scores, ["dataset", *conditions]):
        scores_a = rows_in(a.scores, keys)
        for name_a, name_b in _partners(a, b):
            sides = rows_of(scores_a, name_a), rows_of(scores_b, name_b)
            if comparison := _on_common_splits(a, b, *sides):
                test = comparison.pair_test("b", "a")
                # Unchanged scores need no test, which would only weaken the others.
                tests.append(test if test.wins or test.losses else replace(test, p=math.nan))
                rows.append(
                    {
                        "dataset": keys["dataset"],
                        "condition": condition_name({name: keys[name] for name in conditions}),
                        "pipeline": name_b if name_a == name_b else f"{name_a} to {name_b}",
                        **comparison.unit_scores.mean()[["a", "b"]],
                        "n_splits": comparison.scores["split_id"].nunique(),
                        "n_splits_b": sides[1]["split_id"].nunique(),
                    }
                )
    pairs = pair_table(tests, b.experiment.get("margin", USUAL_MARGIN))
    return pd.concat([pd.DataFrame(rows), pairs], axis=1)


def failures(a: ScoredLaunch, b: ScoredLaunch) -> list[str]:
    """Name the pipelines that have failed folds, as in "mine failed in B"."""
    return [
        f"{name} failed in {letter}"
        for letter, launch in (("A", a), ("B", b))
        for name in launch.scores["pipeline"][launch.scores["error"] != ""].unique()
    ]


def _partners(a: ScoredLaunch, b: ScoredLaunch) -> list[tuple[str, str]]:
    names_a, names_b = (list(each.experiment["pipelines"]) for each in (a, b))
    if shared := [(name, name) for name in names_b if name in names_a]:
        return shared
    return [(a.experiment.get("reference", names_a[0]), name) for name in names_b]


def _on_common_splits(
    a: ScoredLaunch, b: ScoredLaunch, scores_a: pd.DataFrame, scores_b: pd.DataFrame
) -> Comparison | None:
    """Compare two pipelines as ``a`` and ``b``, unless one failed or they share no split."""
    common_splits = set(scores_a["split_id"]) & set(scores_b["split_id"])
    sides = {"a": (a, scores_a), "b": (b, scores_b)}
    scores = pd.concat(rows.assign(pipeline=side) for side, (_, rows) in sides.items())
    scores = scores.astype({"subject": str, "session": str})  # as a folder's tables have them
    scores = scores[scores["split_id"].isin(common_splits)]
    if scores.empty or scores["error"].ne("").any():
        return None
    summary = pd.concat(
        rows_of(launch.summary, rows["pipeline"].iloc[0]).assign(pipeline=side)
        for side, (launch, rows) in sides.items()
    )
    is_seeded = summary.reindex(columns=["depends_on_seed"])["depends_on_seed"].eq(True)
    metric = b.experiment["metric"]
    return Comparison(
        # The same split may have another number in each launch.
        all_scores=scores.assign(fold=scores["split_id"], seed=scores.get("seed", 0)).fillna(
            {"seed": 0}
        ),
        predictions_of=lambda _: pd.DataFrame({"seed": []}),
        guessing=0.5,  # neither is tested against chance
        majority=0.5,
        wanted_metric=metric if scores.groupby("pipeline")[metric].count().all() else "accuracy",
        wanted_test=b.experiment["test"],
        seeded=set(summary["pipeline"][is_seeded]),
        trains_on_others=trains_on_others(b.evaluation_of(scores["dataset"].iloc[0]), summary),
    )
