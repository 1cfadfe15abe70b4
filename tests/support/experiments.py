"""Parts of experiments: quick presets, a single fold, and a file as it is resolved."""

import re

from bciexp.config.experiment import parse
from bciexp.config.experiment_file import load
from bciexp.evaluation import Evaluation, Split
from bciexp.steps.presets import PRESETS

FOR_FLICKER = [name for name in PRESETS if re.search("cca|tdca|trca|ssvep", name)]


def quick(pipeline):
    """Networks get one epoch and one seed, which is too little to find anything."""
    if isinstance(pipeline, str) and "network" in str(PRESETS.get(pipeline)):
        pipeline = PRESETS[pipeline]
    if isinstance(pipeline, dict) and "preset" in pipeline:
        pipeline = PRESETS[pipeline["preset"]] | {
            k: v for k, v in pipeline.items() if k != "preset"
        }
    if isinstance(pipeline, dict):
        own = {key: quick(value) for key, value in pipeline.items() if key != "seeds"}
        brief = {"epochs": 1, "votes": 1}
        return own | {"network": own["network"] | brief} if "network" in own else own
    return list(map(quick, pipeline)) if isinstance(pipeline, list) else pipeline


class LastSubject(Evaluation):
    def propose(self, table, seed):
        is_test = table["subject"] == table["subject"].iloc[-1]
        yield Split(0, table.index[~is_test], table.index[is_test], ("subject",))


def resolved(path, *overrides):
    source = load(path, overrides)
    with source.locating():
        [experiment] = parse(source.values, "x", None)
    return experiment.spec({experiment.dataset.name: experiment.entry.subjects or []}).to_json()
