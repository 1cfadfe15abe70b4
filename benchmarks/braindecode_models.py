"""Try every braindecode classifier by name: one epoch on simulated noise, and a prediction.

For one that can be packed, it also compares two packed copies with the same two run alone.

python benchmarks/braindecode_models.py
"""

import argparse
import time
import warnings

import numpy as np
import torch

from bciexp.errors import described
from bciexp.neural import Network
from bciexp.neural.architectures import braindecode
from bciexp.neural.noise import NoiseTables
from bciexp.neural.probing import architecture, stacked_bytes_per_trial
from bciexp.neural.stacking import Stack, Unstacked
from bciexp.pipeline.context import in_context

# As in BCI Competition IV 2a.
CHANNELS = "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz"
MOST_WEIGHTS = 1.5e6  # a CPU packs no larger model, and trying some takes many gigabytes


def packing_error(network: Network, X: np.ndarray) -> float | None:
    """The largest relative difference in logits or gradients. None if it cannot be packed."""
    members = [network.module_, network.new_module()]
    batch = torch.from_numpy(network._scaled(X))
    if (
        stacked_bytes_per_trial(members[1], batch) is None
        or len(set(map(architecture, members))) > 1
    ):
        return None
    batches = torch.stack([batch, batch.flip(2)])
    offsets = torch.arange(2 * len(X)).view(2, -1)

    def results(model: Unstacked, rows: slice) -> list[torch.Tensor]:
        model.module.train()
        logits = model.logits(batches[rows], offsets[rows])
        gradients = torch.autograd.grad(logits[..., 0].sum(), model.weights, materialize_grads=True)
        return [logits, torch.cat([part.reshape(len(logits), -1) for part in gradients], 1)]

    packed = results(Stack(members, NoiseTables("cpu")), slice(2))
    alone = [results(Unstacked(members[n], NoiseTables("cpu")), slice(n, n + 1)) for n in range(2)]
    pairs = zip(packed, map(torch.cat, zip(*alone, strict=True)), strict=True)
    return max(((ours - theirs).norm() / theirs.norm()).item() for ours, theirs in pairs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help="by default all")
    parser.add_argument("--sfreq", type=float, default=160)
    parser.add_argument("--seconds", type=float, default=4)
    parser.add_argument("--download", action="store_true", help="let a model fetch its own tables")
    options = parser.parse_args()
    lists, channels = braindecode("models").util, CHANNELS.split()
    known = lists.models_dict | lists.interpolated_models_dict
    names = options.models or sorted(known.keys() - set(lists.non_classification_models))
    shape = 4, len(channels), round(options.sfreq * options.seconds)
    X, y = np.random.default_rng(0).normal(0, 10, shape), np.arange(4) % 2
    trained = packed = 0
    for name in names:
        start = time.perf_counter()
        network = Network(model=name, epochs=1, sfreq=options.sfreq, channels=channels)
        try:
            with warnings.catch_warnings(action="ignore"), in_context(offline=not options.download):
                is_finite = np.isfinite(network.fit(X, y).predict_proba(X)).all()
                n_weights = sum(weight.numel() for weight in network.module_.parameters())
                difference = packing_error(network, X) if n_weights < MOST_WEIGHTS else None
            found = "trains" if is_finite else "gives no finite probabilities"
            trained += is_finite
            packed += difference is not None
            found += ", alone" if difference is None else f", packed within {difference:.0e}"
        except Exception as error:
            found = described(error)
        print(f"{name:24} {time.perf_counter() - start:5.1f} s  {found}", flush=True)
    print(f"{trained} of {len(names)} train on {shape[1]} channels and {shape[2]} samples")
    print(f"{packed} can be packed")


if __name__ == "__main__":
    main()
