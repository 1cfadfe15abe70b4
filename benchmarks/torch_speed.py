"""The torch presets beside their classical namesakes, and FastEEGNet beside braindecode's EEGNet.

python benchmarks/torch_speed.py --data datasets [--device cuda]
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from measure import hardware

from bciexp import run_experiment
from bciexp.datasets import get_dataset
from bciexp.engine.pool import one_thread
from bciexp.neural import Network
from bciexp.paradigms import MotorImagery


def presets(data: Path, device: str) -> None:
    """Fit and predict time per fold, from raw samples, as the result tables give it."""
    cases = [("physionet", "1-16", ["csp_lda", "fbcsp_lda"]), ("kalunga2016", "1-6", ["fbcca"])]
    for name, subjects, presets in cases:
        results = run_experiment(
            {
                "dataset": {"name": name, "subjects": subjects},
                "evaluation": "loso",
                "pipelines": [f"{kind}{preset}" for preset in presets for kind in ("", "torch_")],
            },
            data=data / name,
            tracking=False,
            jobs=1,
            cache=False,
            device=device,
        )
        seconds = results.summary.set_index("pipeline")[["fit_s", "predict_s"]].sum(axis=1)
        labels = results.predictions.groupby("pipeline")["predicted"].agg(list)
        for preset in presets:
            ours, theirs = seconds[f"torch_{preset}"], seconds[preset]
            same = np.mean(np.equal(labels[preset], labels[f"torch_{preset}"]))
            print(f"torch_{preset}: {ours:.2f} s against {theirs:.2f} s, ratio {ours / theirs:.2f}")
            print(f"  the same prediction on {same:.1%} of trials")


def eegnet(data: Path, device: str, epochs: int) -> None:
    from braindecode.models import EEGNet

    dataset = get_dataset("physionet", root=data / "physionet")
    X, y, _ = MotorImagery().get_data(dataset, "1-12")

    def as_shipped(n_chans, n_outputs, n_times):
        return torch.nn.Sequential(EEGNet(n_chans, n_outputs, n_times))

    models = {
        "FastEEGNet": "FastEEGNet",
        "braindecode's EEGNet": as_shipped,
        "the same in channels-last memory, as the eegnet preset runs it": "EEGNet",
    }
    seconds = {}
    for name, model in models.items():
        network = Network(model=model, epochs=1, validation=None, device=device)
        network.fit(X[:64], y[:64])  # imports and first calls
        start = time.perf_counter()
        network.set_params(epochs=epochs).fit(X, y)
        seconds[name] = time.perf_counter() - start
        ratio = seconds[name] / seconds["FastEEGNet"]
        print(
            f"{name}: {seconds[name]:.1f} s for {epochs} epochs of {len(X)} trials, {ratio:.1f} x"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("datasets"))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--epochs", type=int, default=10)
    options = parser.parse_args()
    print(hardware(), "-", options.device)
    warnings.simplefilter("ignore")
    with one_thread():
        presets(options.data, options.device)
        eegnet(options.data, options.device, options.epochs)


if __name__ == "__main__":
    main()
