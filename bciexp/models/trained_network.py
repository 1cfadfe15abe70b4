"""`TrainedNetwork`: a fitted ``network`` step as one torch module. Importing this imports torch."""

from copy import deepcopy

import torch
from torch import Tensor, nn

from bciexp.dsp import Array
from bciexp.neural.intake import Intake
from bciexp.neural.modules.networks import as_logits
from bciexp.neural.network import Network


class TrainedNetwork(nn.Module):
    """A trained network, with the scaling before it and the averaging after it.

    It is a copy, on the CPU and in evaluation mode. ``outputs`` (n_segments, n_classes) has, for
    each of a trial's windows or mirror images, the network's output that stands for each class. An
    index past the last output marks a class that was not trained.

    Attributes
    ----------
    network : the module that was trained. It takes standardised trials, and gives logits.
    """

    mean: Tensor
    scale: Tensor
    outputs: Tensor

    def __init__(self, step: Network, outputs: Array) -> None:
        super().__init__()
        self.network = deepcopy(step.module_).cpu()
        self.intake = Intake(**step.intake_) if hasattr(step, "intake_") else None
        self.register_buffer("mean", torch.tensor(step.mean_, dtype=torch.float32))
        self.register_buffer("scale", torch.tensor(step.scale_, dtype=torch.float32))
        self.register_buffer("outputs", torch.tensor(outputs, dtype=torch.long))
        self.eval()

    def forward(self, trials: Tensor) -> Tensor:
        """Turn the step's input (n_trials * n_segments, ...) into (n_trials, n_classes)."""
        if self.intake:  # in NumPy, so torch refuses trials that require a gradient
            trials = torch.as_tensor(self.intake(trials.cpu().numpy()), device=trials.device)
        scaled = ((trials - self.mean) / self.scale).to(self.mean.dtype)
        if self.intake and self.intake.limit:
            scaled = scaled.clip(-self.intake.limit, self.intake.limit)
        probabilities = as_logits(self.network(scaled)).softmax(dim=1)
        padded = nn.functional.pad(probabilities, (0, 1), value=torch.nan)
        by_segment = padded.unflatten(0, (-1, len(self.outputs)))
        return by_segment.take_along_dim(self.outputs[None], dim=2).mean(dim=1)
