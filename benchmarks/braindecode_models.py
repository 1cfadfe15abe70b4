"""Try every braindecode classifier by name: one epoch on simulated noise, and a prediction.

python benchmarks/braindecode_models.py
"""

import argparse
import time
import warnings

import numpy as np

from bciexp.errors import described
from bciexp.neural import Network
from bciexp.neural.architectures import braindecode
from bciexp.pipeline.context import in_context

# As in BCI Competition IV 2a.
CHANNELS = "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sfreq", type=float, default=160)
    parser.add_argument("--seconds", type=float, default=4)
    parser.add_argument("--download", action="store_true", help="let a model fetch its own tables")
    options = parser.parse_args()
    lists, channels = braindecode("models").util, CHANNELS.split()
    known = lists.models_dict | lists.interpolated_models_dict
    names = sorted(known.keys() - set(lists.non_classification_models))
    shape = 4, len(channels), round(options.sfreq * options.seconds)
    X, y = np.random.default_rng(0).normal(0, 10, shape), np.arange(4) % 2
    trained = 0
    for name in names:
        start = time.perf_counter()
        network = Network(model=name, epochs=1, sfreq=options.sfreq, channels=channels)
        try:
            with warnings.catch_warnings(action="ignore"), in_context(offline=not options.download):
                is_finite = np.isfinite(network.fit(X, y).predict_proba(X)).all()
            found = "trains" if is_finite else "gives no finite probabilities"
            trained += is_finite
        except Exception as error:
            found = described(error)
        print(f"{name:24} {time.perf_counter() - start:5.1f} s  {found}", flush=True)
    print(f"{trained} of {len(names)} train on {shape[1]} channels and {shape[2]} samples")


if __name__ == "__main__":
    main()
