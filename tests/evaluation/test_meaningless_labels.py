"""With default settings, labels that mean nothing score chance, or are refused."""

from dataclasses import replace

import numpy as np
import pytest

from bciexp import BciexpError
from bciexp.datasets import Recording, get_dataset
from bciexp.evaluation import EVALUATIONS
from tests.support import CHANNELS, Recordings, run, spec

WHOLE_RUNS = [(session, number) for session in (1, 2) for number in (1, 2)]
N_TRIALS = 12
DESIGNS = {
    "at random": lambda rng, place: rng.integers(2, size=N_TRIALS),
    "in pairs": lambda rng, place: np.ravel([rng.permutation(2) for _ in range(N_TRIALS // 2)]),
    "in blocks": lambda rng, place: np.repeat([0, 1], N_TRIALS // 2),
    "by run, in turn": lambda rng, place: np.full(N_TRIALS, place % 2),
    "by session": lambda rng, place: np.full(N_TRIALS, place // 2),
}
SETTINGS = {
    "calibration": {"trials": [24]},
    "cross_subject": {"folds": 2},
    "learning_curve": {"sizes": [1]},
    "subsampling": {"repeats": 3},
}
# An official split or a second dataset says nothing of what the defaults do.
OVER_ONE_DATASET = [name for name in EVALUATIONS if name not in ("holdout", "cross_dataset")]


def drifting(design, seed, n_subjects=10):
    """Each channel's gain wanders, and jumps between runs. A slow wave follows the cues of b."""
    recordings, length = {}, 300 * N_TRIALS + 200
    for subject in range(1, n_subjects + 1):
        rng = np.random.default_rng([seed, subject])
        gains, flip = np.zeros((len(CHANNELS), 1)), rng.integers(2)
        for place, address in enumerate(WHOLE_RUNS):
            gains = gains[:, -1:] + rng.normal(0, 0.3, (len(CHANNELS), 1))
            gains = gains + rng.normal(0, 0.005, (len(CHANNELS), length)).cumsum(axis=1)
            signals = np.exp(gains) * rng.normal(size=gains.shape)
            codes, cues = DESIGNS[design](rng, place) ^ flip, np.arange(150, length - 150, 300)
            # Where a class repeats, the tail of its last wave would truly foretell the next cue.
            for cue in cues[codes == 1] if design in ("at random", "in pairs") else ():
                signals[0, cue + 5 : cue + 35] += 5 * np.hanning(30)
            labels = np.take(["a", "b"], codes).tolist()
            recordings[subject, *address] = Recording(signals, 100, CHANNELS, cues.tolist(), labels)
    return Recordings(recordings)


def before_the_cue(dataset, evaluation, **paradigm):
    """The window ends at the cue, behind a band that rings for over a second."""
    pipelines = ["logvar_lda", "aligned_csp_lda"]
    pipelines = {name: name for name in pipelines} | {"wave": ["slow_wave", "lda"]}
    paradigm = {"band": [0.5, 30], "window": [-0.5, 0], **paradigm}
    return run(spec(dataset=dataset, paradigm=paradigm, evaluation=evaluation, pipelines=pipelines))


def lead_over_chance(results):
    """In half-widths of each pipeline's 95% interval."""
    summary = results.summary.set_index("pipeline")
    assert not results.tracebacks, results.tracebacks
    return (summary["accuracy"] - 0.5) / (summary["accuracy"] - summary["accuracy_low"])


@pytest.mark.slow
@pytest.mark.usefixtures("untimed")
@pytest.mark.parametrize("seed, design", [*enumerate(DESIGNS)])
def test_no_evaluation_flatters_drift_or_a_filter_that_rings(seed, design):
    dataset, scored = drifting(design, seed), []
    for name in OVER_ONE_DATASET:
        try:
            results = before_the_cue(dataset, {"name": name, **SETTINGS.get(name, {})})
        except BciexpError as refusal:
            assert design.startswith("by ") and "by: trial" not in str(refusal), refusal
            continue
        scored.append(name)
        # Of over a hundred scores, a few would leave their 95% interval by luck alone.
        assert lead_over_chance(results).max() < 1.5, name
    assert "loso" in scored and ("within_subject" in scored) == (design != "by session")


@pytest.mark.usefixtures("untimed")
def test_those_recordings_do_flatter_shuffled_folds_and_zero_phase_filters():
    shuffled = {"name": "within_subject", "by": "trial"}
    in_turn, at_random = drifting("by run, in turn", 0, 5), drifting("at random", 0, 5)
    assert lead_over_chance(before_the_cue(in_turn, shuffled))["logvar_lda"] > 1.5
    zero_phase = before_the_cue(at_random, "loso", causal=False)
    assert lead_over_chance(zero_phase)["wave"] > 1.5 and "past the cue" in zero_phase.notes[0]


def relabelled(physionet, label):
    """PhysioNet's signals with the labels that ``label(rng, run, n_cues)`` gives, if any."""
    source, recordings = get_dataset("physionet", root=physionet), {}
    for subject in range(1, 17):
        for address in source.runs(subject, ["left_hand", "right_hand"]):
            recording = source.read(address)
            cues = [
                c
                for c, name in zip(recording.cues, recording.labels, strict=True)
                if "hand" in name
            ]
            labels = label(np.random.default_rng([subject, address.run]), address.run, len(cues))
            if labels:
                few = {"signals": recording.signals[::3], "channels": recording.channels[::3]}
                recordings[address[:3]] = replace(recording, cues=cues, labels=labels, **few)
    dataset = Recordings(recordings)
    dataset.window = source.window
    return dataset


@pytest.mark.slow
@pytest.mark.parametrize("evaluation", ["within_subject", "subsampling", "chronological"])
def test_physionet_with_a_run_as_each_class_is_refused(physionet, evaluation):
    dataset = relabelled(
        physionet, lambda _, run, count: {4: ["a"], 12: ["b"]}.get(run, []) * count
    )
    with pytest.raises(BciexpError, match="subject 1 has a in one run only") as refusal:
        run(spec(dataset=dataset, evaluation=evaluation))
    assert "trial" not in str(refusal.value)


@pytest.mark.slow
def test_physionet_with_random_labels_in_pairs_scores_chance(physionet):
    def in_pairs(rng, _, count):
        return np.ravel([rng.permutation(["a", "b"]) for _ in range(count)])[:count].tolist()

    pipelines = ["csp_lda", "ts_lr", "transfer_ts"]
    experiment = spec(dataset=relabelled(physionet, in_pairs), pipelines=pipelines)
    summary = run(experiment | {"evaluation": "within_subject"}).summary
    assert ((summary["accuracy_low"] < 0.5) & (summary["accuracy_high"] > 0.5)).all()


@pytest.mark.slow
def test_physionet_scores_chance_before_the_cue(physionet):
    pipelines = {"wave": {"preset": "slow_wave_lda", "band": [0.5, 30], "window": [-0.5, 0]}}
    dataset = {"name": "physionet", "subjects": "1-16"}
    [row] = run(spec(dataset=dataset, pipelines=pipelines), data=physionet).summary.itertuples()
    assert row.accuracy_low < 0.5 < row.accuracy_high
