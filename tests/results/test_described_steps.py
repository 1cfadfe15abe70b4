"""What stored pipelines' steps say of themselves: their sentences, citations and traits."""

import re
from types import SimpleNamespace

import pandas as pd
import pytest

from bciexp.report.pipeline_prose import pipeline_sentences, step_citations
from bciexp.results.traits import traits_of
from bciexp.settings import settings_of
from bciexp.spec.pipelines import read_pipeline
from bciexp.steps import STEPS
from bciexp.steps.presets import PRESETS

USUAL = {"band": [8, 32], "window": [0, 3], "causal": True}
NO_CURVES = pd.DataFrame()


def pipeline_sentence(record, name, curves):
    [sentence] = pipeline_sentences(record, curves.assign(pipeline=name))
    return sentence


def entry(*steps, **changes):
    return USUAL | {"steps": list(steps)} | changes


def record_of(pipeline):
    """Return as much of a record as these functions read."""
    pipelines = {"it": read_pipeline(pipeline)}
    experiment = SimpleNamespace(
        pipelines=pipelines, reference=None, paradigm=SimpleNamespace(**USUAL)
    )
    return SimpleNamespace(experiment=experiment, descriptions={})


def choice(*options):
    return {"search": "choice", "of": list(options)}


@pytest.mark.parametrize("name", list(STEPS))
def test_every_built_in_step_has_a_phrase_that_names_only_its_settings(name):
    phrase = vars(STEPS[name])["phrase"]
    assert set(re.findall(r"\{(\w+)\}", phrase)) <= {*settings_of(STEPS[name]), "training"}


@pytest.mark.parametrize(
    ("steps", "cited"),
    [
        (PRESETS["transfer_net"]["steps"], ["Re-centring"]),
        (PRESETS["atcnet"]["steps"], ["ATCNet", "recombined segments", "braindecode"]),
        ([{"network": {"model": "FastEEGNet", "adapt": "entropy"}}], ["T-TIME", "EEGNet"]),
        ([{"network": {"model": "CSPNet", "augment": {"Mixup": None}}}], ["braindecode"]),
        ([{"network": {"model": "Sequential(\n  (0): Flatten()\n)"}}], []),
        (["torch_covariance", {"csp": {"multiclass": "joint"}}], ["OAS", "CSP", "Multi-class CSP"]),
        ([{"Filter_Bank": {"Estimator": choice("trace", "oas")}}], ["OAS", "Optuna"]),
        (
            [choice("trcsp", None), {"lda": {"shrinkage": "auto"}}],
            ["Regularised CSP", "Shrinkage", "Optuna"],
        ),
        ([{"sklearn.pipeline.Pipeline": {"steps": [["a", "pyriemann.x.Y"]]}}], ["pyRiemann"]),
        ([{"Africa": {"network": "csp"}}], []),
    ],
)
def test_steps_cite_what_their_settings_use(steps, cited):
    sources = step_citations(record_of(entry(*steps)))
    assert [source.partition(":")[0] for source in sources] == [*cited, "scikit-learn"]


@pytest.mark.parametrize(
    ("pipeline", "sentence"),
    [
        (
            entry({"notch": {"frequencies": [50]}}, "torch_covariance", band=None, seeds=2),
            "it read the signals unfiltered, applied a notch filter (frequencies 50), and "
            "estimated each trial's OAS-shrunk covariance in torch, and was fitted with 2 seeds.",
        ),
        (
            entry(choice("car", None), {"svm": {"C": {"search": "log", "low": 0.1, "high": 9}}}),
            "it either took the common average reference or did nothing, as its search chose and "
            "classified by a support vector machine with the rbf kernel (C 0.1 to 9 (searched)).",
        ),
        (
            entry({"union": [{"steps": ["welch"]}, {"window": [1, 2], "steps": ["Mine"]}]}),
            "it joined the features of its branches (one estimated power spectra by Welch's "
            "method; one read the signals from 1 to 2 s and applied Mine).",
        ),
        (
            USUAL
            | {
                "by": "vote",
                "ensemble": {"a": entry("mdm"), "b": entry({"network": {"epochs": 30}})},
            },
            "it averaged the class probabilities of a (which named the class with the nearest "
            "Riemannian mean) and b (which trained EEGNet with AdamW for 30 epochs).",
        ),
    ],
)
def test_a_pipeline_is_one_sentence(pipeline, sentence):
    assert pipeline_sentence(record_of(pipeline), "it", NO_CURVES) == sentence


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ({"notch": {"frequencies": [50, 100]}}, "(frequencies 50 and 100)"),
        ({"notch": {"frequencies": choice([50, 100], [50])}}, "50 and 100 or 50 (searched)"),
        ({"band_covariance": {"split_at": [12, 20]}}, "split at 12 and 20 Hz"),
        ({"ica": {"exclude": [0, 3]}}, "(exclude 0 and 3)"),
        ({"filter_bank": {"bands": [[8, 12], [12, 30]]}}, "(bands 8 to 12, 12 to 30)"),
        ({"crop": {"window": [1, 2]}}, "kept 1 to 2 s"),
    ],
)
def test_two_numbers_are_called_a_range_only_where_they_are_one(step, words):
    assert words in pipeline_sentence(record_of(entry(step)), "it", NO_CURVES)


def test_only_the_curves_tell_whether_a_network_could_stop_early():
    record = record_of(entry({"network": {"epochs": 30, "patience": 3}}))
    curves = pd.DataFrame(
        {"split_id": [*"aab"], "epoch": [20, 40, 5], "validation_loss": [0.7, 0.6, None]}
    )
    assert pipeline_sentence(record, "it", curves).endswith(
        "up to 30 epochs, stopping early on held-out training trials in 1 of 2 fits (patience 3)."
    )
    assert pipeline_sentence(record, "it", curves[2:]).endswith("AdamW for 30 epochs.")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"epochs": None}, "500 gradient steps or 20 epochs, whichever is more."),
        ({"epochs": 7}, "7 epochs."),
        (
            {"epochs": 7, "recombine": 4},
            "7 epochs, augmenting the training trials by cutting each trial into 4 segments "
            "and recombining those within each class.",
        ),
        (
            {"epochs": 7, "recombine": "auto"},
            "7 epochs, augmenting training sets of up to 249 trials by cutting each trial into 8 "
            "segments and recombining those within each class.",
        ),
    ],
)
def test_a_networks_sentence_has_only_the_length_of_training_that_applied(settings, words):
    network = {"min_steps": 500, "min_epochs": 20, "recombine": None} | settings
    sentence = pipeline_sentence(record_of(entry({"network": network})), "it", NO_CURVES)
    assert sentence.endswith(f"with AdamW for {words}")


@pytest.mark.parametrize(
    ("pipeline", "trait", "expected"),
    [
        (entry({"bandpass": {"low": 10}}, "lda"), "band", "[10, 32]"),
        (entry({"bandpass": {"high": 30}}, band=None), "band", "[0, 30]"),
        (entry({"bandpass": {"low": 10, "order": choice(2, 4)}}), "band", "[10, 32]"),
        (entry({"bandpass": {"low": choice(9, 10)}}), "band", "searched"),
        (entry("lda", band=[choice(4, 8), 30]), "band", "searched"),
        (entry("lda", band=None), "band", "unfiltered"),
        (entry("torch_filter_bank", band=None), "band", "[4, 40]"),
        (entry({"filter_bank": {"bands": [[9, 12], [20, 24]]}}), "band", "[9, 24]"),
        (entry({"crop": {"window": [1, 2]}}), "window", "[1, 2]"),
        (entry({"baseline": {"window": [1, 2]}}), "window", "[0, 3]"),
        (
            entry({"union": [{"steps": ["welch"]}, {"band": [1, 4], "steps": ["welch"]}]}),
            "band",
            "[1, 32]",
        ),
        (entry(choice("lda", "network")), "family", "neural"),
        (entry("sklearn.neural_network.MLPClassifier"), "family", "neural"),
        (entry({"Mine": {"kind": "network"}}), "family", "classical"),
    ],
)
def test_steps_narrow_the_band_and_the_window_and_name_the_family(pipeline, trait, expected):
    assert traits_of(record_of(pipeline), "it")[trait] == expected
