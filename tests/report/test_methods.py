"""The methods paragraphs of the report say what really ran."""

from pathlib import Path

import pytest
import torch

from tests.support import SMALL, noise_dataset, run, spec
from tests.support.finished import FIRST, SECOND, finished, plain_text


@pytest.mark.parametrize(
    ("name", "sentence"),
    [
        ("one dataset", "We used 60 simulated trials of left_hand and right_hand from 3 subjects"),
        ("one dataset", "of the dataset a, with 8 channels at 128 Hz."),
        ("one dataset", "Unless stated otherwise, pipelines read the signals from 0.5 to 3.5 s"),
        ("one dataset", "order 4, run forwards only over the continuous recording."),
        ("one dataset", "same 3 folds, made by leaving out one subject at a time, and the seed"),
        ("one dataset", "Searches ran inside each training fold, by Optuna's TPE for up to 3"),
        ("one dataset", "by paired t-tests over subjects, with Holm's correction over 6 pairs."),
        ("one dataset", "The variance between training seeds was added"),
        ("one dataset", "controls guessed the labels from the first half second after the cue;"),
        ("one subject", "by cross-validation within each subject, over shuffled trials"),
        ("one subject", "compared in ROC AUC by the corrected resampled t-test over folds."),
        ("calibration", "whose first 0 or 8 trials then served for calibration"),
    ],
)
def test_they_name_the_data_the_splits_and_the_tests(name, sentence):
    assert sentence in plain_text(finished(name).section("methods"))


class TinyNet(torch.nn.Linear):
    def __init__(self, n_chans, n_outputs):
        super().__init__(n_chans, n_outputs)

    def forward(self, X):
        return super().forward(X.var(dim=-1))


def test_each_of_several_datasets_has_methods_of_its_own():
    done = finished("two datasets")
    first, second = (plain_text(done.section(f"dataset-{n}-methods")) for n in (1, 2))
    assert "from 0.5 to 3.5 s" in first and "from 1 to 2 s" in second
    assert "22 channels" in second and " c5 " in second and " c5 " not in first
    assert "combined by Stouffer's method" in plain_text(done.section("paired-comparisons"))


@pytest.mark.parametrize(
    ("changes", "sentences"),
    [
        (
            {"dataset": [FIRST, SECOND | {"window": [0.5, 3.5]}], "evaluation": "cross_dataset"},
            ["Pipelines were trained on 40 trials from 2 subjects of b, on the same channels"],
        ),
        (
            {"shuffle_labels": True, "paradigm": {"causal": False}, "seed": 7},
            ["Labels were shuffled within each", "forwards and backwards", "the seed was 7."],
        ),
    ],
)
def test_they_follow_the_settings(changes, sentences, without_figures):
    run(spec(dataset=noise_dataset(2)) | changes, out="out")
    text = plain_text(Path("out/report.html").read_text())
    assert [sentence for sentence in sentences if sentence not in text] == []


def test_the_methods_say_a_thing_once_and_name_a_users_network():
    pipelines = {
        "ts": "transfer_ts",
        "ablated": {"preset": "ts", "without": ["mirror"]},
        "other": {"preset": "ts", "set": {"band_covariance.split_at": [12]}},
        "team": {"ensemble": ["ts", "mdm"]},
        "net": [{"network": {"model": TinyNet, "epochs": 1}}],
    }
    experiment = spec(dataset=SMALL | {"sessions": 1}, pipelines=pipelines, reference="ts")
    text = run(experiment).methods
    assert (
        text.count("within 8.5 cm") == 1 and "other kept the electrodes as described for ts" in text
    )
    assert "ablated was ts without the step mirror." in text and "of ts and mdm (which" in text
    assert "split at 12 Hz" in text and "trained TinyNet with" in text and "<class" not in text
    assert "The reference, ts, was compared with each other pipeline" in text
