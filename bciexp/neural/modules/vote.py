"""Several networks as one."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn


class Vote(nn.Module):
    """The logarithm of the mean of its members' probabilities."""

    def __init__(self, members: Iterable[nn.Module]) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)

    def forward(self, trials: Tensor) -> Tensor:
        """From (n_trials, ...) to logits (n_trials, n_classes)."""
        each = torch.stack(
            [logits_of(member, trials).log_softmax(dim=1) for member in self.members]
        )
        return each.logsumexp(dim=0)


def voters(module: nn.Module) -> list[nn.Module]:
    """The networks that learn each on their own."""
    return list(module.members) if isinstance(module, Vote) else [module]


def logits_of(module: nn.Module, batch: Tensor) -> Tensor:
    """(n_trials, n_classes). A model may give several outputs, or logits for several moments."""
    output = module(batch)
    output = output if isinstance(output, Tensor) else output[0]
    return output.flatten(2).mean(dim=2) if output.ndim > 2 else output
