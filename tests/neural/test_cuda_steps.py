"""The classical steps on a device: many folds in one batch, and constants that stay there.

Each test runs on the CPU, and on CUDA if there is a GPU.
"""

from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

from bciexp import steps
from bciexp.dsp.csp import log_variance
from bciexp.dsp.ranking import fit_fbcsp, mutual_information
from bciexp.engine.cache import Cache
from bciexp.engine.device_folds import fit_in_chunks
from bciexp.evaluation.folds import FoldRunner
from bciexp.experiment.launch import LaunchOptions, launched
from bciexp.neural import modules
from bciexp.neural.torch_steps import TorchCSP, TorchFBCCA, TorchFBCSP, TorchFilterBank
from bciexp.pipeline.context import in_context
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.rows import Rows
from tests.support import SMALL, ZERO_PHASE, assert_same_predictions, run, spec
from tests.support.arrays import trials
from tests.support.networks import DEVICES

BANDS = [(8, 14), (14, 30)]
CSP_STEPS = ["torch_covariance", "torch_csp", "lda"]
FBCSP_STEPS = ["torch_filter_bank", "torch_fbcsp", "lda"]
ALIGNED = ["covariance", "align", "torch_csp", "lda"]
JOINT = ["covariance", {"torch_csp": {"multiclass": "joint"}}, "lda"]
THREE_CLASSES = {"paradigm": {"classes": ["right_hand", "feet", "left_hand"]}}


@pytest.fixture(params=DEVICES)
def device(request):
    with in_context(device=request.param):
        yield request.param


class Watch(TorchFunctionMode):
    """Counts torch's eigendecompositions, and lists the shapes of arrays that become tensors."""

    def __init__(self):
        super().__init__()
        self.n_eigh = 0
        self.uploads = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.n_eigh += function is torch.linalg.eigh
        makes_tensor = function in (torch.tensor, torch.as_tensor, torch.asarray)
        if makes_tensor and not torch.is_tensor(args[0]):
            self.uploads.append(np.shape(args[0]))
        return function(*args, **(kwargs or {}))


def workload(pipeline, **changes):
    """Return an engine's runner, the pipeline, and the folds."""
    experiment = spec(pipelines={"tested": pipeline}, **changes)
    with launched(experiment, LaunchOptions(jobs=1, offline=True)) as launch:
        [plan] = launch.plans
        work = plan.workload(Cache(Path("cache").absolute()))
    return work.runner, work.pipelines[0], work.folds


def assert_equals_plain(runner, pipeline, splits):
    """Prepare and run the folds, and return whether each had to solve its own eigenproblems."""
    runner.prepare(pipeline, splits)
    plain = FoldRunner(runner.trials, runner.seed)
    ran_alone = []
    for split in splits:
        with Watch() as watch:
            _, prediction = runner.run(pipeline, split)
        ran_alone.append(watch.n_eigh > 0)
        _, expected = plain.run(pipeline, split)
        np.testing.assert_array_equal(prediction.predicted, expected.predicted)
        np.testing.assert_allclose(prediction.scores, expected.scores, atol=1e-6)
        for name in ("channels", "n_train", "findings"):
            assert getattr(prediction, name) == getattr(expected, name)
    return ran_alone


def cached_input(runner, pipeline, subject):
    """Return the memo's own block of a subject's covariances, so that a test can spoil it."""
    chain = runner.as_run(pipeline)
    rows = Rows(runner.trials, runner.trials.rows[subject], "training")
    return runner.walk().transform(FittedPipeline(chain), chain.n_label_free, rows)


@pytest.mark.parametrize(
    ("pipeline", "changes"),
    [
        (CSP_STEPS, {}),
        (CSP_STEPS, THREE_CLASSES),
        (JOINT, THREE_CLASSES),
        (ALIGNED, {"paradigm": ZERO_PHASE}),
        (["car", "covariance", {"torch_csp": {"pick": "ends", "relative": True}}, "svm"], {}),
        (FBCSP_STEPS, {}),
        (FBCSP_STEPS, THREE_CLASSES),
        (FBCSP_STEPS, {"evaluation": "within_subject"}),
        (FBCSP_STEPS, {"evaluation": {"name": "learning_curve", "of": "loso", "sizes": [0.5, 1]}}),
        (["car", "filter_bank", {"torch_fbcsp": {"n_filters": 8}}, "scaler", "ridge"], {}),
        (["filter_bank", {"torch_fbcsp": {"n_features": None}}, "ridge"], {}),
        ({"steps": FBCSP_STEPS, "seeds": 2}, {}),
        ([{"union": [CSP_STEPS[:2], FBCSP_STEPS[:2]]}, "lda"], {}),
        ({"ensemble": {"csp": CSP_STEPS, "fbcsp": FBCSP_STEPS}}, {}),
    ],
)
def test_prepared_folds_give_the_plain_results(device, pipeline, changes):
    assert not any(assert_equals_plain(*workload(pipeline, **changes)))


@pytest.mark.parametrize(
    ("pipeline", "changes"),
    [
        (["reject_amplitude", *CSP_STEPS], {}),
        ([{"windows": {"length": 1}}, *CSP_STEPS], {}),
        (["covariance", "mirror", "torch_csp", "lda"], {}),
        (
            ["car", {"covariance": {"estimator": "plain"}}, {"torch_csp": {"n_filters": 8}}, "lda"],
            {},
        ),
        (ALIGNED, {"evaluation": "within_subject", "paradigm": ZERO_PHASE}),
        (ALIGNED, {"paradigm": {"causal": True}}),
        (CSP_STEPS, {"evaluation": {"name": "calibration", "trials": [6]}}),
    ],
)
def test_folds_that_do_not_suit_a_batch_run_alone(device, pipeline, changes):
    assert all(assert_equals_plain(*workload(pipeline, **changes)))


@pytest.mark.parametrize("pipeline", [CSP_STEPS, FBCSP_STEPS])
def test_only_the_fold_that_lacks_a_class_runs_alone(device, pipeline):
    runner, pipeline, (first, *others) = workload(pipeline, **THREE_CLASSES)
    lacking = replace(first, train=first.train[runner.trials.labels[first.train] != "feet"])
    assert assert_equals_plain(runner, pipeline, [lacking, *others]) == [True, False, False]


def test_folds_that_differ_only_in_their_test_trials_share_a_fit(device):
    runner, pipeline, (split, *_) = workload(FBCSP_STEPS)
    halves = [replace(split, test=half) for half in np.array_split(split.test, 2)]
    assert not any(assert_equals_plain(runner, pipeline, halves))
    first, second = (runner.run(pipeline, half)[0].estimators[1] for half in halves)
    assert first is second


def test_each_trial_is_uploaded_once_and_all_folds_are_solved_together(device):
    runner, pipeline, splits = workload(["filter_bank", "torch_fbcsp", "lda"])
    with Watch() as watch:
        runner.prepare(pipeline, splits)
        for split in splits:
            runner.run(pipeline, split)
    n_uploaded = sum(shape[0] for shape in watch.uploads if len(shape) == 4)
    assert n_uploaded == len(runner.trials.table)
    assert watch.n_eigh == 2  # the whitening, and the rotation


@pytest.mark.parametrize("spoilt_by", [3.0, 1e200, np.nan, np.inf])
@pytest.mark.parametrize(
    ("pipeline", "changes"), [(CSP_STEPS, {}), (JOINT, THREE_CLASSES), (FBCSP_STEPS, {})]
)
def test_a_folds_test_trials_and_labels_change_no_bit_of_its_fit(
    device, pipeline, changes, spoilt_by
):
    def first_fit(*, spoil):
        runner, chain, splits = workload(pipeline, **changes)
        if spoil:
            cached_input(runner, chain, 1).data[::2, ..., 0, 0] *= spoilt_by
            runner.trials.labels[splits[0].test] = "left_hand"
        runner.prepare(chain, splits)
        with Watch() as watch:
            fitted = runner.fit(chain, splits[0])
        assert watch.n_eigh == 0
        return [step.fitted_state() for step in fitted.estimators.values()]

    np.testing.assert_equal(first_fit(spoil=True), first_fit(spoil=False))


@pytest.mark.parametrize("pipeline", [CSP_STEPS, FBCSP_STEPS])
def test_a_nan_is_left_to_the_folds_that_meet_it(device, pipeline):
    runner, pipeline, splits = workload(pipeline)
    cached_input(runner, pipeline, 1).data[0] = np.nan
    runner.prepare(pipeline, splits)
    for split in splits[1:]:
        with pytest.raises((ValueError, torch.linalg.LinAlgError)):
            runner.run(pipeline, split)
    with Watch() as watch:
        runner.run(pipeline, splits[0])
    assert watch.uploads  # it transforms its own test trials, as without a batch


def test_a_prepared_fold_is_charged_its_trials_and_the_batch(device):
    runner, pipeline, splits = workload(FBCSP_STEPS)
    first, *others = (cached_input(runner, pipeline, subject).seconds for subject in (1, 2, 3))
    runner.prepare(pipeline, splits)
    _, prediction = runner.run(pipeline, splits[0])
    assert prediction.fit_s > sum(others) and prediction.predict_s > first


@pytest.mark.parametrize("preset", ["csp_lda", "fbcsp_lda"])
def test_an_experiment_equals_its_classical_twin(device, preset):
    experiment = spec(dataset=SMALL | {"n_channels": 22})
    classical = run(experiment | {"pipelines": [preset]}, plain=True)
    in_torch = run(experiment | {"pipelines": {preset: f"torch_{preset}"}}, device=device)
    assert_same_predictions(in_torch, classical, 1e-6)
    assert (in_torch.scores["device"] == device).all()


def folded(n_classes, device):
    """Return band covariances on a device, and the codes of five unequal folds."""
    X, y = trials(n_classes=n_classes)
    covariances = steps.FilterBank(bands=BANDS, sfreq=100).transform(X)
    is_trained = np.random.default_rng(0).random((5, len(y))) < np.linspace(0.4, 1, 5)[:, None]
    return torch.tensor(covariances, device=device), np.where(is_trained, y.astype(int), -1)


def test_a_chunk_that_does_not_fit_is_halved(device):
    sizes = []

    class Greedy(TorchFBCSP):
        def fit_folds(self, covariances, codes, n_classes):
            sizes.append(len(codes))
            if len(codes) > 2:
                covariances.new_empty(2**50)
            return super().fit_folds(covariances, codes, n_classes)

    covariances, codes = folded(2, device)
    in_chunks = list(fit_in_chunks(Greedy(device=device), covariances, codes, 2))
    assert sizes == [5, 2, 2, 1]
    for ((step, features), _), fold_codes in zip(in_chunks, codes, strict=True):
        is_trained = fold_codes >= 0
        alone = steps.FBCSP()
        expected = alone.fit_transform(
            covariances.numpy(force=True)[is_trained], fold_codes[is_trained]
        )
        np.testing.assert_array_equal(step.selected_, alone.selected_)
        np.testing.assert_allclose(features, expected, atol=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_mutual_information_by_fold_is_that_of_each_folds_trials(device, seed):
    """There are ties, and classes with fewer trials than the estimate has neighbours."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(6, 30, 4)).round(1)
    codes = rng.choice([-1, 0, 1, 2], size=(6, 30), p=[0.3, 0.4, 0.25, 0.05])
    expected = [
        mutual_information(values[fold_codes >= 0], fold_codes[fold_codes >= 0], 3)
        for values, fold_codes in zip(features, codes, strict=True)
    ]
    features[codes < 0] = np.nan
    tensors = (torch.tensor(array, device=device) for array in (features, codes))
    np.testing.assert_allclose(mutual_information(*tensors, 3).cpu(), expected, atol=1e-12)
    np.testing.assert_allclose(mutual_information(features, codes, 3), expected, atol=1e-12)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_batch_of_folds_needs_nothing_from_the_host(n_classes):
    """A meta tensor has no values, so it refuses NumPy and any branch on a value."""
    covariances, codes = folded(n_classes, "meta")
    codes = torch.tensor(codes, device="meta")
    with Watch() as watch:
        _, selected, features = fit_fbcsp(covariances, codes, n_classes, 2, 4, relative=True)
        filters, patterns = TorchCSP(device="meta").solve(covariances[:, 0], codes, n_classes)
        csp_features = log_variance(covariances[:, 0], filters)
    assert not watch.uploads and selected.is_meta and patterns.is_meta
    assert features.shape == (60, *selected.shape) and csp_features.shape == (60, 5, 6)


WITH_CONSTANTS = {
    "laplacian": lambda: modules.Laplacian(["C3", "Cz", "C4", "FCz", "CPz", "Pz"]),
    "filter bank": lambda: modules.FilterBank(BANDS, 100),
    "causal filter bank": lambda: modules.FilterBank(BANDS, 100, causal=True),
    "welch": lambda: modules.Welch(100, 0.2),
    "cca": lambda: modules.CCA([9, 13], 100),
    "fbcca": lambda: modules.FBCCA([9, 13], BANDS, 100),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", WITH_CONSTANTS)
def test_a_second_forward_uploads_nothing(device, name, dtype):
    module = WITH_CONSTANTS[name]()
    for place in (device, "meta"):
        signals = torch.randn(4, 6, 120, dtype=dtype, device=place)
        with Watch() as first:
            module(signals)
        with Watch() as second:
            module(signals)
        assert first.uploads and not second.uploads
        assert {buffer.device for buffer in module.buffers()} == {signals.device}
    assert not module.state_dict()
    module.load_state_dict({})


@pytest.mark.parametrize("name", WITH_CONSTANTS)
def test_a_modules_earlier_calls_do_not_change_its_output(device, name):
    used = WITH_CONSTANTS[name]()
    signals = torch.randn(4, 6, 120, dtype=torch.float64, device=device, requires_grad=True)
    expected = deepcopy(used)(signals)
    used(signals[..., :100])
    used(signals.float())
    used.double()
    with torch.inference_mode():
        used(signals)
    used(signals).sum().backward()
    torch.testing.assert_close(used(signals), expected, rtol=1e-12, atol=1e-12)
    torch.testing.assert_close(used.float()(signals), expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(
    ("step_class", "settings"),
    [(TorchFilterBank, {}), (TorchFBCCA, {"frequencies": [("a", 9), ("b", 13)]})],
)
def test_a_step_uploads_only_its_trials_from_the_second_call_on(device, step_class, settings):
    X, _ = trials()
    step_class(bands=BANDS, sfreq=100, device=device, **settings).transform(X)
    with Watch() as watch:
        step_class(bands=BANDS, sfreq=100, device=device, **settings).transform(X)
    assert watch.uploads == [X.shape]
