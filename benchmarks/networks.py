"""Networks on a CPU: their speed and scores beside the last release, and beside braindecode.

python benchmarks/networks.py --data datasets [--pairs 3] [release] [scores] [braindecode]
"""

import argparse
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from measure import RELEASE, ROOT, checked_out, cold, hardware, in_turns

from bciexp.datasets import get_dataset
from bciexp.engine.pool import one_thread
from bciexp.memory import keep_freed_memory
from bciexp.neural import Network
from bciexp.paradigms import MotorImagery
from bciexp.pipeline.context import clock
from bciexp.settings import to_yaml
from bciexp.steps.presets import PRESETS

# The evaluations, with the epochs that transfer_net's defaults come to on PhysioNet.
EVALUATIONS = {"loso": 12, "{name: within_subject, folds: 3, by: run}": 100}
BATCH_SIZE = 32


def report(title: str, seconds: pd.DataFrame) -> None:
    theirs, ours = (seconds[side] for side in ("theirs", "ours"))
    ratios = theirs / ours
    print(
        f"{title}: {ours.median():.1f} s against {theirs.median():.1f} s, {ratios.median():.1f} x "
        f"({ratios.min():.1f} to {ratios.max():.1f})",
        flush=True,
    )


def beside_the_release(data: Path, n_pairs: int) -> None:
    """Whole commands with a cold cache and all cores, for the same number of gradient steps."""
    experiment = {
        "dataset": {"name": "physionet", "subjects": "1-16"},
        "paradigm": {"name": "motor_imagery", "window": [0.5, 3], "causal": True},
        "evaluation": "loso",
        "controls": False,
    }
    with tempfile.TemporaryDirectory() as name:
        code = {"ours": ROOT, "theirs": checked_out(RELEASE, Path(name, "release"))}
        file = Path(name, "transfer.yaml")

        def seconds(evaluation: str, epochs: int, side: str) -> float:
            pipeline = {"preset": "transfer_net", "set": {"network.epochs": epochs}}
            file.write_text(to_yaml(experiment | {"pipelines": {"net": pipeline}}))
            command = ["run", file, "--data", data / "physionet", "--device", "cpu"]
            return cold([*command, "--set", f"evaluation={evaluation}"], code=code[side]).seconds

        for evaluation, epochs in EVALUATIONS.items():
            whole, first_epoch = (
                in_turns(partial(seconds, evaluation, count), list(code), n_pairs)
                for count in (epochs, 1)
            )
            report(f"transfer_net, {evaluation}, the whole command", whole)
            report("  less the same command with one epoch", whole - first_epoch.median())


def beside_braindecode(data: Path, n_pairs: int, epochs: int) -> None:
    """One network on one core, for the same steps. Ours includes the scaling of the trials."""
    from braindecode import EEGClassifier, models
    from torch import nn, optim

    dataset = get_dataset("physionet", root=data / "physionet")
    X, labels, _ = MotorImagery(window=(0.5, 3)).get_data(dataset, "1-10")
    n_trials = len(X) // BATCH_SIZE * BATCH_SIZE
    X, y = X[:n_trials], np.unique(labels[:n_trials], return_inverse=True)[1]
    standardised = (X / X.std()).astype(np.float32)
    peers = {
        "eegnet": (models.EEGNet, {"final_layer_with_constraint": True}),
        "shallow_convnet": (models.ShallowFBCSPNet, {}),
    }
    for preset, (model, options) in peers.items():
        settings = PRESETS[preset]["steps"][-1]["network"] | {"validation": None}

        def seconds(side, epochs=epochs, model=model, options=options, settings=settings):
            start = time.perf_counter()
            if side == "ours":
                Network(**settings, epochs=epochs, batch_size=BATCH_SIZE).fit(X, y)
            else:
                EEGClassifier(
                    model(X.shape[1], 2, X.shape[2], **options),
                    criterion=nn.CrossEntropyLoss,
                    optimizer=optim.AdamW,
                    lr=0.001,
                    batch_size=BATCH_SIZE,
                    max_epochs=epochs,
                    train_split=None,
                    verbose=0,
                ).fit(standardised, y)
            return time.perf_counter() - start

        for side in ("ours", "theirs"):  # imports and first calls
            seconds(side, 1)
        title = f"{preset}, {epochs * n_trials // BATCH_SIZE} steps"
        report(title, in_turns(seconds, ["ours", "theirs"], n_pairs))


def published() -> None:
    """A gradient step of each published preset on one core, on 2.5 s of simulated noise."""
    for preset in ("basenet", "eeg_tcnet", "atcnet", "tcformer"):
        settings = PRESETS[preset]["steps"][-1]["network"] | {"epochs": 2}
        for n_channels in (3, 64):
            X = np.random.default_rng(0).normal(size=(settings["batch_size"], n_channels, 625))
            start = clock()  # which leaves out the trying of the model
            Network(**settings, sfreq=250).fit(X, np.arange(len(X)) % 2)
            print(f"{preset}, {n_channels} channels: {(clock() - start) / 2:.2f} s", flush=True)


def scores(data: Path) -> None:
    """Accuracy within two subjects, over 3 seeds: the release's presets, and today's."""
    presets = ["eegnet", "shallow_convnet", "transfer_net"]
    pipelines = {"csp_lda": "csp_lda"} | {name: {"preset": name, "seeds": 3} for name in presets}
    plain = {
        f"{name}_not_recombined": pipelines[name] | {"set": {"network.recombine": None}}
        for name in presets[:2]
    }
    experiment = {
        "dataset": {"name": "physionet", "subjects": [2, 7]},
        "paradigm": {"name": "motor_imagery", "window": [0.5, 3], "causal": True},
        "evaluation": {"name": "within_subject", "folds": 3, "by": "run"},
        "controls": False,
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sides = {RELEASE: checked_out(RELEASE, folder / "release"), "today": ROOT}
        for side, code in sides.items():
            more = plain if code == ROOT else {}
            (folder / "run.yaml").write_text(to_yaml(experiment | {"pipelines": pipelines | more}))
            (folder / side).mkdir()
            command = ["run", folder / "run.yaml", "--data", data / "physionet", "--out", "out"]
            cold(command, folder / side, code=code)
            summary = pd.read_csv(folder / side / "out/summary.csv", index_col="pipeline")
            print(side, summary[["accuracy", "accuracy_seed_sd"]].round(3), sep="\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["release", "scores", "braindecode"])
    parser.add_argument("--data", type=Path, default=Path("datasets"))
    parser.add_argument("--pairs", type=int, default=3)
    parser.add_argument("--epochs", type=int, default=6, help="beside braindecode")
    options = parser.parse_args()
    print(hardware())
    warnings.simplefilter("ignore")
    if "release" in options.parts:
        beside_the_release(options.data.resolve(), options.pairs)
    if "scores" in options.parts:
        scores(options.data.resolve())
    if "braindecode" in options.parts:
        keep_freed_memory()  # as in bciexp's workers. It helps both sides.
        with one_thread():
            beside_braindecode(options.data, options.pairs, options.epochs)
            published()


if __name__ == "__main__":
    main()
