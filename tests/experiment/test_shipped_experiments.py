"""Every shipped experiment, cut down, on its dataset's simulated stand-in."""

import re
from pathlib import Path

import numpy as np
import pytest

from bciexp.config.experiment_file import load
from bciexp.datasets import get_dataset
from bciexp.paradigms import MotorImagery
from tests.support import ROOT, run
from tests.support.experiments import quick

ON_TWO = [ROOT / f"experiments/{name}.yaml" for name in ("leaderboard", "cross_dataset")]
FILES = sorted(set((ROOT / "experiments").rglob("*.yaml")) - set(ON_TWO))
CUTS = {
    "within_subject": "evaluation.folds=2",
    "cross_subject": "evaluation.folds=2",
    "subsampling": "evaluation.repeats=2",
}
SUBJECTS = {"physionet": "1-3", "kalunga2016": "1-3", "bcic4_1": "a,c", "bnci2015_004": "A"}
FURTHER = {
    "calibration": ["evaluation.trials=[0, 8]"],
    "physionet_electrode_selection": ["dataset.subjects=1"],
    **dict.fromkeys(
        ["physionet_replay", "kalunga_replay"],
        ("replay={every: 2, false_per_minute: 9}", "dataset.subjects=1-2", "controls=false"),
    ),
    "neuro_fuzzy": ["evaluation.test_size=0.4"],
    **dict.fromkeys(
        ["braindecode_models", "classical_vs_neural"],
        ("dataset.subjects=1", "evaluation.name=within_subject"),
    ),
}


def by_name(pipelines):
    return {name: name for name in pipelines} if isinstance(pipelines, list) else pipelines


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
@pytest.mark.slow
def test_it_runs_and_finds_the_planted_effect(file, stand_in):
    values = load(file, []).values
    values["pipelines"] = by_name(values["pipelines"])
    name, evaluation = values["dataset"]["name"], values["evaluation"]["name"]
    cuts = [
        CUTS.get(evaluation, "seed=0"),
        "tuning={trials: 2, inner_folds: 2}",
    ]
    cuts += [f"dataset.subjects={SUBJECTS[name]}"] if name in SUBJECTS else []
    cuts += ["controls=false"] * ("network" in str(quick(values)))  # occlusion would dwarf an epoch
    cuts += FURTHER.get(file.stem, [])
    data = None if name.startswith("simulated") else stand_in(name)
    results = run(quick(values), data=data, overrides=cuts)
    summary = results.summary.set_index("pipeline")
    assert not results.tracebacks and results.scores["simulated"].all()
    assert set(values.get("published", {}).get("figures", {})) <= set(summary.index)
    assert summary.filter(like="published_").columns.empty
    resolved = results.about["experiment"]["pipelines"]
    # The stand-ins have no slow wave.
    trained = [n for n in resolved if not re.search("network|slow_wave", str(resolved[n]))]
    lead = (summary["accuracy"] - summary["chance"]).loc[trained]
    assert lead.min() > (0.1 if data else 0.05), lead.to_dict()


@pytest.mark.parametrize("file", ON_TWO, ids=lambda file: file.stem)
@pytest.mark.slow
def test_it_runs_on_two_datasets(file, stand_in):
    simulated = get_dataset("simulated_mi", n_channels=8, sessions=1, effect=0.9)
    Path("graz").mkdir()
    for subject in (1, 2):
        X, y, _ = MotorImagery(band=None, window=(0, 4)).get_data(simulated, subject)
        layout = {"sfreq": 128, "channels": ["C3", "Cz", "C4"], "subjects": [subject] * len(y)}
        np.savez(f"graz/B{subject}.npz", X=X[:, 2:5], y=y, **layout)
    values = load(file, ["dataset.physionet.subjects=1-2", "controls=false"]).values
    values["pipelines"] = by_name(values["pipelines"])
    values["evaluation"] |= {"folds": 2} if "folds" in values["evaluation"] else {}
    results = run(quick(values), data={"physionet": stand_in("physionet"), "graz": "graz"})
    scores = results.ranking.set_index("pipeline")[["physionet", "graz"]]
    assert set(scores.dropna().index) == set(values["pipelines"])
    assert scores.loc["transfer_ts"].min() > 0.7


@pytest.mark.slow
def test_published_figures_stand_beside_the_studys_own_data_only(physionet, cli):
    file = ROOT / "experiments/papers/neuro_fuzzy.yaml"
    arguments = "run", file, "--data", physionet, "--jobs", 1, "--set", "dataset.subjects=1"
    ended = cli(*arguments, "--set", "evaluation.repeats=2", "--out", "out")
    assert "0.88" in ended.stdout and "published_accuracy" in Path("out/summary.csv").read_text()
    other = cli(*arguments, "--set", "evaluation={name: within_subject, folds: 2}")
    assert other.returncode == 0 and "0.88" not in other.stdout


def test_cca_on_kalunga_gives_the_reference_score(kalunga):
    file = ROOT / "experiments/kalunga_ssvep.yaml"
    scores = run(file, data=kalunga, overrides=["pipelines=[cca]", "paradigm.causal=false"]).scores[
        "accuracy"
    ]
    assert scores.tolist() == pytest.approx([0.94, 0.40, 0.98, 0.96, 0.88, 0.67], abs=0.006)
