"""What a GPU gains: networks in packs beside one at a time, and FBCSP beside all the cores.

python benchmarks/gpu.py [--device cuda:0] [--small]

The data are simulated, and MLflow is not needed. `--small --device cpu` only tries the script.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import torch
from measure import hardware

from bciexp import run_experiment
from bciexp.engine.pool import one_thread
from bciexp.neural import Network
from bciexp.pipeline.context import in_context
from bciexp.pipeline.side_by_side import side_by_side
from bciexp.steps.presets import PRESETS

TRANSFER_NET = PRESETS["transfer_net"]["steps"][-1]["network"]
TRIAL_SHAPE = 41, 200  # as transfer_net gives PhysioNet's trials to its networks
TRIALS_PER_SUBJECT = 90  # with their mirror images


def timed(call):
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def networks(device: str, n_subjects: int, n_seeds: int) -> None:
    """transfer_net's fits under LOSO, from the trials on the host to the trained networks."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_subjects * TRIALS_PER_SUBJECT, *TRIAL_SHAPE))
    y = np.arange(len(X)) % 2
    X[np.arange(len(X)), y] *= 1.2
    subjects = np.arange(len(X)) // TRIALS_PER_SUBJECT
    folds = [(X[subjects != tested], y[subjects != tested]) for tested in range(n_subjects)]
    n_votes = TRANSFER_NET["votes"]

    def fit(fold, seed: int, votes: int) -> Network:
        settings = TRANSFER_NET | {"votes": votes, "random_state": seed}
        return Network(**settings, sfreq=80, device=device).fit(*fold)

    fit(folds[0], 0, n_votes)  # starts the device
    fits = [partial(fit, fold, seed, n_votes) for fold in folds for seed in range(n_seeds)]
    with in_context(spare_bytes=len(fits)):
        packed_s, packed = timed(partial(side_by_side, fits, 1))
    seeds = range(n_seeds * n_votes)
    alone_s, alone = timed(lambda: [fit(fold, seed, 1) for fold in folds for seed in seeds])
    print(
        f"{len(alone)} networks: {packed_s:.1f} s in packs against {alone_s:.1f} s one at a time, "
        f"{alone_s / packed_s:.1f} x"
    )
    first_losses = [fitted[0].curves_["train_loss"] for fitted in (packed, alone)]
    print(
        f"  the first one's losses differ by at most {np.abs(np.subtract(*first_losses)).max():.1e}"
    )


def fbcsp(device: str, n_subjects: int, n_channels: int) -> None:
    """Whole experiments under LOSO, with all the cores and a cold cache."""
    dataset = {"name": "simulated_mi", "n_subjects": n_subjects, "n_channels": n_channels}
    dataset |= {"sessions": 1}

    def run(preset: str, device: str):
        experiment = {"dataset": dataset, "evaluation": "loso", "controls": False}
        options = {"tracking": False, "cache": False, "device": device}
        return timed(lambda: run_experiment(experiment | {"pipelines": [preset]}, **options))

    classical_s, classical = run("fbcsp_lda", "cpu")
    on_device_s, on_device = run("torch_fbcsp_lda", "cpu" if device == "cpu" else "auto")
    on_cores_s, _ = run("torch_fbcsp_lda", "cpu")
    is_same = classical.predictions["predicted"] == on_device.predictions["predicted"]
    print(
        f"FBCSP, {n_subjects} subjects, {len(is_same)} trials: {on_device_s:.1f} s on "
        f"{on_device.scores['device'][0]} against {classical_s:.1f} s for fbcsp_lda, "
        f"{classical_s / on_device_s:.1f} x; the same label for {is_same.mean():.1%}\n"
        f"  with --device cpu: {on_cores_s:.1f} s, {on_cores_s / on_device_s:.1f} x"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda:0")
    parser.add_argument("--small", action="store_true")
    options = parser.parse_args()
    is_cuda = options.device.startswith("cuda")
    name = torch.cuda.get_device_name(options.device) if is_cuda else options.device
    print(f"{hardware()}, torch {torch.__version__}, {name}; simulated data", flush=True)
    warnings.simplefilter("ignore")
    with one_thread():
        networks(options.device, *((3, 1) if options.small else (16, 3)))
    fbcsp(options.device, *((4, 8) if options.small else (110, 64)))


if __name__ == "__main__":
    main()
