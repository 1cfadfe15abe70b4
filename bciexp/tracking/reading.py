"""An experiment's results, read back from its MLflow runs."""

import io
import json
import logging
import tempfile
from collections import ChainMap, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bciexp.errors import BciexpError, cause_of, listing, unknown
from bciexp.report.combined import combined
from bciexp.report.files import unguarded
from bciexp.report.results import Results
from bciexp.results.backfill import with_calibration
from bciexp.results.controls import no_controls
from bciexp.results.data import CHECKS, FORMAT, OWN_CHECKS, REPLAYS, TABLES
from bciexp.results.entries import skip_notes
from bciexp.results.predictions import Predictions
from bciexp.results.reliance import reliance_table
from bciexp.results.searches import stacked
from bciexp.results.shortcuts import shortcut_notes
from bciexp.results.tables import with_shuffled
from bciexp.results.target_use import target_use
from bciexp.results.traits import traits_of
from bciexp.tracking.run_record import (
    CONDITION_TAG,
    DESIGN_TAG,
    DESIGNS_TAG,
    KIND_TAG,
    LAUNCHED_TAG,
)
from bciexp.tracking.store import Store

_log = logging.getLogger("bciexp")
# From pandas 3.1 on that is the default, and the argument is deprecated.
_EXACT_FLOATS = {"float_precision": "round_trip"} if pd.__version__.startswith("3.0.") else {}
_TEXTS = (
    *("dataset", "pipeline", "member", "subject", "session", "run", "split_id", "study"),
    *("label", "predicted", "error", "channel", "reads", "skipped"),
    *("command", "outcome", "task"),
)


def stored_results(store: Store, name: str, run_ids: Sequence[str] = ()) -> Results:
    """The named runs, or else the newest of each pipeline on the splits of the latest launch."""
    if store.file is not None and not store.file.is_file():
        raise BciexpError(f"there is no MLflow store at {store}. Name it with --tracking")
    try:
        client = store.connect()
        if (experiment := client.get_experiment_by_name(name)) is None:
            known = [e.name for e in client.search_experiments() if e.name != "Default"]
            raise BciexpError(f"{store} has {unknown('experiment', name, known)}")
        query = f"tags.`{KIND_TAG}` = 'pipeline'"
        runs = client.search_runs([experiment.experiment_id], query, max_results=50_000)
        ended = [run for run in runs if run.info.status in ("FINISHED", "FAILED")]
        ended.sort(key=lambda run: -float(run.data.tags[LAUNCHED_TAG]))
        chosen = _named(ended, run_ids) if run_ids else _latest(ended, name)
        return combined(
            [_results(store, client, own, _shuffled_accuracies(ended, own)) for own in chosen]
        )
    except BciexpError:
        raise
    except Exception as error:  # MLflow passes on the errors of its many back ends
        cause = cause_of(error)
        raise BciexpError(f"cannot read {name} from {store} ({cause}). Check the store") from None


def _named(runs: Sequence[Any], run_ids: Sequence[str]) -> list[list[Any]]:
    """Those of each dataset."""
    known = {run.info.run_id: run for run in runs}
    if absent := [run_id for run_id in run_ids if run_id not in known]:
        raise BciexpError(f"this experiment has no finished pipeline run {listing(absent)}")
    chosen = defaultdict(list)
    for run in map(known.__getitem__, dict.fromkeys(run_ids)):
        chosen[run.data.tags["dataset"]].append(run)
    return list(map(_pairable, chosen.values()))


def _pairable(chosen: list[Any]) -> list[Any]:
    if len({run.data.tags[DESIGN_TAG] for run in chosen}) > 1:
        splits = (f"{run.info.run_name} ({run.data.tags['splits']})" for run in chosen)
        raise BciexpError(
            f"these runs differ in their splits, so they cannot be paired: {listing(splits)}. "
            "Run them in one experiment file"
        )
    if len(set(map(_identity, chosen))) < len(chosen):
        raise BciexpError("two of these runs have the same name. Rename a pipeline, and run it")
    return chosen


def _latest(runs: Sequence[Any], name: str) -> list[list[Any]]:
    """Choose the runs of each dataset, and name any that are left out."""
    real = [run for run in runs if run.data.tags["shuffled_labels"] == "false"] or runs
    if not real:
        raise BciexpError(f"{name} has no finished run of `bciexp run` to report on")
    designs = real[0].data.tags.get(DESIGNS_TAG, real[0].data.tags[DESIGN_TAG]).split()
    chosen = []
    for design in designs:
        same = [run for run in real if run.data.tags[DESIGN_TAG] == design]
        newest = {_identity(run): run for run in reversed(same)}.values()
        chosen.append(sorted(newest, key=lambda run: (run.info.start_time, run.info.end_time)))
    if others := [run for run in real if run.data.tags[DESIGN_TAG] not in designs]:
        names = listing(dict.fromkeys(run.info.run_name for run in others))
        _log.info(f"Earlier runs of {names} have other splits, so they are left out")
    return [own for own in chosen if own]


def _identity(run: Any) -> tuple[str, str]:
    return run.data.params["pipeline"], json.dumps(_condition(run), sort_keys=True)


def _condition(run: Any) -> dict[str, Any]:
    if CONDITION_TAG in run.data.tags:
        return dict(json.loads(run.data.tags[CONDITION_TAG]))
    # Without the tag, a run has only the built-in conditions, among its params.
    kinds = {"classes": str, "train_size": int}
    return {k: kind(run.data.params[k]) for k, kind in kinds.items() if k in run.data.params}


def _stored_target_use(files: Mapping[str, bytes], summary: pd.DataFrame) -> str:
    """For a run that was logged without that column, from its trials and its splits."""
    subjects = _table(files["trials.csv"], ())["subject"].to_numpy(str)
    splits = json.loads(files["splits.json"])["splits"]
    sides = ((subjects[split["train"]], subjects[split["test"]]) for split in splits)
    return target_use(sides, "unlabelled" if summary["uses_unlabelled_test"].any() else "none")


def _shuffled_accuracies(runs: Sequence[Any], chosen: Sequence[Any]) -> list[float]:
    """For each chosen run, the accuracy of the newest that differs only in shuffled labels."""
    return [
        next(
            (
                other.data.metrics.get("accuracy", float("nan"))
                for other in runs
                if other.data.params == run.data.params | {"shuffle_labels": "true"}
                and other.data.tags["data_fingerprint"] == run.data.tags["data_fingerprint"]
                and other is not run
            ),
            float("nan"),
        )
        for run in chosen
    ]


class _StoredRun(NamedTuple):
    """
    Attributes
    ----------
    tables : those that it has, by name
    verdict : the ``metric``, ``test``, ``controls`` and ``skipped`` pipelines of its latest launch
    """

    about: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    verdict: dict[str, Any]
    traceback: str


def _read_run(store: Store, client: Any, run: Any, *, names_seeds: bool) -> _StoredRun:
    """With ``names_seeds``, the rows of each fold have a ``seed``, whatever their launch had."""
    name = run.data.params["pipeline"]
    if int(run.data.tags["bciexp.format"]) > FORMAT:
        raise BciexpError(f"{name} was logged by a newer bciexp. Upgrade this one")
    with tempfile.TemporaryDirectory() as folder:
        # A store that has moved and is read-only still names its old place.
        if (
            store.file is None
            or not (path := store.artifacts / run.info.run_id / "artifacts").is_dir()
        ):
            path = Path(client.download_artifacts(run.info.run_id, "", folder))
        files = {file.name: file.read_bytes() for file in path.iterdir() if file.is_file()}
    about = json.loads(files["about.json"])
    texts = [key for key, value in _condition(run).items() if isinstance(value, str)]
    names = [t for t in (*TABLES, "predictions", *REPLAYS, *CHECKS) if f"{t}.csv" in files]
    tables = {table: _table(files[f"{table}.csv"], texts) for table in names}
    for table in tables.keys() & {"scores", "predictions", "curves"}:
        if not names_seeds:
            tables[table] = tables[table].drop(columns="seed", errors="ignore")
        elif "seed" not in tables[table] and len(tables[table]):
            tables[table]["seed"] = about["experiment"]["seed"]
    # Columns that it was logged without.
    summary, entry = tables["summary"], about["experiment"]["pipelines"][name]
    if "target_use" not in summary:
        summary["target_use"] = _stored_target_use(files, summary)
    if "predictions" in tables and "dataset" not in tables["predictions"]:
        tables["predictions"]["dataset"] = summary["dataset"].iloc[0]
    if "brier" not in summary:
        tables["scores"], summary = with_calibration(
            tables["scores"], summary, tables.get("predictions")
        )
    known = traits_of(entry) | {"depends_on_seed": "network" in run.data.params["steps"]}
    tables["summary"] = summary.assign(**{k: v for k, v in known.items() if k not in summary})
    tables = {name: with_shuffled(table, about) for name, table in tables.items()}
    verdict = json.loads(files.get("verdict.json", "{}"))
    return _StoredRun(about, tables, verdict, files.get("traceback.txt", b"").decode())


def _results(store: Store, client: Any, runs: Sequence[Any], shuffled: list[float]) -> Results:
    stored: list[_StoredRun] = []
    names_seeds = any(run.data.params.get("seeds", "1") != "1" for run in runs)

    def read_predictions() -> Iterator[pd.DataFrame]:
        """Fills ``stored`` too. A run's predictions can be packed before the next is read."""
        for run in runs:
            stored.append(_read_run(store, client, run, names_seeds=names_seeds))
            if "predictions" in stored[-1].tables:
                yield stored[-1].tables.pop("predictions")

    conditions = list(_condition(runs[-1]))
    predictions = Predictions.from_parts(read_predictions(), conditions)
    tables = {
        name: stacked(parts)
        for name in (*TABLES, *REPLAYS, *OWN_CHECKS)
        if (parts := [own.tables[name] for own in stored if name in own.tables]) or name in TABLES
    }
    # Each condition's run holds a copy.
    for name in tables.keys() & {"importance", "channels", "patterns", *OWN_CHECKS}:
        tables[name] = tables[name].drop_duplicates()
    if not pd.isna(shuffled).all():
        tables["summary"]["accuracy_shuffled"] = shuffled
    by_age = [stored[i] for i in np.argsort([-float(run.data.tags[LAUNCHED_TAG]) for run in runs])]
    controls = _newest_controls(by_age)
    reliance = tables.get("reliance", reliance_table()).astype({"leans": bool})
    reliance = reliance[reliance["control"].isin(controls["control"][controls["above_chance"]])]
    tables |= {"controls": controls, "reliance": reliance}
    logged = dict.fromkeys(note for own in stored for note in own.about.pop("notes"))
    about = _merged([own.about for own in stored], runs)
    about["conditions"] = conditions
    names, verdict = [run.data.params["pipeline"] for run in runs], dict(by_age[0].verdict)
    skipped = {name: why for name, why in verdict.pop("skipped", {}).items() if name not in names}
    about.pop("skipped", None)
    if skipped:
        about["skipped"] = skipped
    about["experiment"] |= {key: value for key, value in verdict.items() if key != "format"}
    return Results(
        **tables,
        predictions=predictions,
        notes=[*logged, *skip_notes(skipped), *shortcut_notes(controls, reliance)],
        tracebacks={
            n: own.traceback for n, own in zip(names, stored, strict=True) if own.traceback
        },
        about=about,
        run_ids={run.info.run_name: run.info.run_id for run in runs},
    )


def _newest_controls(by_age: Sequence[_StoredRun]) -> pd.DataFrame:
    """A later launch without a control does not undo what an earlier one found on these splits."""
    found = [table for own in by_age if len(table := own.tables.get("controls", ()))]
    table = (
        pd.concat(found, ignore_index=True).drop_duplicates("control") if found else no_controls()
    )
    return table.astype({"above_chance": bool})


def _merged(abouts: Sequence[dict[str, Any]], runs: Sequence[Any]) -> dict[str, Any]:
    """One description of runs from several launches, which may differ in their seed and tuning."""
    experiment = dict(ChainMap(*(about["experiment"] for about in reversed(abouts))))
    pipelines, sections = {}, {}
    for about, run in zip(abouts, runs, strict=True):
        name, own = run.data.params["pipeline"], about["experiment"]
        marks = {"tuning": "tuning.sampler", "replay": "replay.every"}
        keys = ["seed", *(key for key, mark in marks.items() if mark in run.data.params)]
        pipelines[name], sections[name] = own["pipelines"][name], {key: own[key] for key in keys}
        experiment |= sections[name]
    differences = {
        name: different
        for name, own in sections.items()
        if (different := {key: value for key, value in own.items() if value != experiment[key]})
    }
    merged = abouts[-1] | {"experiment": experiment | {"pipelines": pipelines}}
    return merged | {"differences": differences} if differences else merged


def _table(content: bytes, text_conditions: Sequence[str]) -> pd.DataFrame:
    texts = [*_TEXTS, *text_conditions]
    table = pd.read_csv(
        io.BytesIO(content),
        dtype=dict.fromkeys(texts, str),
        keep_default_na=False,
        na_values=[""],
        **_EXACT_FLOATS,
    )
    for column in table.columns.intersection(texts):
        table[column] = table[column].fillna("").map(unguarded)
    return table
