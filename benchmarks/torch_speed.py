"""The torch presets beside their classical namesakes.

python benchmarks/torch_speed.py --data datasets [--device cuda]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from measure import hardware

from bciexp import run_experiment
from bciexp.engine.pool import one_thread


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("datasets"))
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    print(hardware(), "-", options.device)
    warnings.simplefilter("ignore")
    with one_thread():
        presets(options.data, options.device)


if __name__ == "__main__":
    main()
