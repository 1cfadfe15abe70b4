"""Whole presets: those for a new person, and those for flicker on real recordings."""

from dataclasses import replace

import numpy as np
import pytest

from bciexp import BciexpError, load_model
from bciexp.data.electrodes import template_positions
from tests.support import (
    CHANNELS,
    ROOT,
    fit,
    model_scores,
    noise_dataset,
    remarks,
    run,
    scores_of,
    spec,
)
from tests.support.experiments import LastSubject, quick
from tests.support.transfer import NET, PARADIGM, SIDES, changed, on, people

ADAPTING = {
    "self_training": {"preset": "transfer_ts", "set": {"ridge.self_training": True}},
    **{how: ["mirror", {"network": NET | {"adapt": how}}] for how in ("batch_norm", "entropy")},
}


def test_components_and_bands_count_as_their_electrodes():
    paradigm = {"name": "ssvep", "frequencies": {"a": 10, "b": 12}, "window": [0, 1]}
    pipelines = ["ssvep_ts_lr", "xdawn_ts_lr", "erp_mdm"]
    experiment = spec(dataset=noise_dataset(), paradigm=paradigm, pipelines=pipelines)
    results = run(experiment | {"controls": ["run"]})
    assert set(results.scores["n_channels"]) == {6} and results.channels.empty
    changes = results.occlusion.query("pipeline == 'ssvep_ts_lr' and channel != ''")
    assert changes["channel"].tolist() == CHANNELS and changes["change"].min() > 0
    with pytest.raises(BciexpError, match="needs the classes' frequencies"):
        run(spec(pipelines=["ssvep_mdm"]))


def test_the_filter_bank_presets_read_real_flicker(kalunga):
    dataset = {"name": "kalunga2016", "subjects": "1,3,4"}
    experiment = spec(dataset=dataset, evaluation="within_subject")
    results = run(experiment | {"pipelines": ["ssvep_mdm", "ssvep_ts_lr"]}, data=kalunga)
    assert results.summary["accuracy"].min() > 0.75


def test_on_kalunga_transfer_wins_and_names_rest_and_templates_warn(kalunga, untimed):
    file, cuts = ROOT / "experiments/kalunga_ssvep.yaml", ["controls=false"]
    results = run(
        file, data=kalunga, overrides=[*cuts, "pipelines=[transfer_ssvep, ensemble_trca]"]
    )
    assert results.summary["accuracy"].iloc[0] > 0.88
    assert "in 6 of 6 folds: the training trials are not phase-locked" in " ".join(results.notes)
    cuts += ["pipelines=[transfer_ssvep]", "paradigm.classes=[rest, 13, 17, 21]"]
    rest = run(file, data=kalunga, overrides=cuts).predictions.query("label == 'rest'")
    assert (rest["predicted"] == "rest").mean() > 0.7


def test_what_a_preset_assumes_or_loses_is_said():
    dataset = people(("LH", "RH", "LF", "RF", "rest", "links"), each=3)
    steps = [{"resample": {"to": 50}}, "mirror", "covariance", "log_map", "ridge"]
    results = run(on(dataset, {"p": {"band": [8, 30], "steps": steps}}))
    assert "mirror takes links to have no side" in results.notes[0]
    assert "resampling to 50 Hz removes the band above 25 Hz" in remarks(results)


@pytest.mark.parametrize("causal", [False, True])
def test_folds_the_plain_path_and_saved_models_agree_whatever_the_test_labels(causal, untimed):
    pipelines = quick({"all": "transfer_ensemble"}) | ADAPTING
    dataset, paradigm = people(each=5, sessions=2), PARADIGM | {"causal": causal}
    experiment = on(dataset, pipelines, paradigm=paradigm, evaluation=LastSubject())
    results = run(experiment)
    assert set(results.summary["target_use"]) == {"past" if causal else "unlabelled"}
    relabelled = changed(dataset, 3, lambda r: replace(r, labels=sorted(r.labels)))
    other = run(experiment | {"dataset": relabelled}, plain=True)
    known = people(each=5, sessions=2, n_subjects=2)
    for name in pipelines:
        np.testing.assert_allclose(scores_of(other, name), scores_of(results, name), atol=1e-5)
        fit(on(known, pipelines, paradigm=paradigm), name, path="m")
        found = model_scores(load_model("m"), dataset, 3)
        np.testing.assert_allclose(found, scores_of(results, name), atol=1e-5, err_msg=name)


def test_a_classifier_adapts_to_each_subject_of_a_fold_apart(untimed):
    dataset, folds = people(n_subjects=4, each=5), {"name": "cross_subject", "folds": 2}
    first = run(on(dataset, ADAPTING, evaluation=folds))
    subject, partner = first.scores.query("fold == 0")["subject"].unique()
    backwards = changed(dataset, partner, lambda r: replace(r, signals=r.signals[::-1] * 3))
    second = run(on(backwards, ADAPTING, evaluation=folds))
    for name in ADAPTING:
        np.testing.assert_allclose(*(scores_of(r, name, subject) for r in (first, second)))


def test_the_presets_take_118_channels_and_five_classes(untimed):
    names = ["C3", "C4", "Cz", "FCz", "CPz"]
    names += [name for name in template_positions() if name[-1] in "123456z" and name not in names][
        :113
    ]
    dataset = people((*SIDES, "feet", "tongue", "rest"), names, n_subjects=2, each=3, gain=4)
    pipelines = quick({"all": "transfer_ensemble", "ts": "transfer_ts"})
    results = run(on(dataset, pipelines, evaluation=LastSubject()))
    assert not results.tracebacks and results.summary["accuracy"].iloc[1] > 0.8


def test_shuffled_labels_give_chance_also_online(untimed):
    pipelines = {"ts": "transfer_ts", "online": {"preset": "transfer_ts", "causal": True}}
    results = run(on(people(each=30), pipelines, shuffle_labels=True))
    assert results.summary["accuracy"].between(0.38, 0.62).all()


@pytest.mark.slow
def test_transfer_beats_the_released_baseline_on_physionet(physionet, untimed):
    cuts = ["pipelines=[transfer_ts, aligned_csp_lda]", "controls=false"]
    results = run(ROOT / "experiments/transfer.yaml", data=physionet, overrides=cuts)
    ours, theirs = results.summary["accuracy"]
    assert ours > max(0.67, theirs + 0.02) and ours == pytest.approx(0.69, abs=0.02)
