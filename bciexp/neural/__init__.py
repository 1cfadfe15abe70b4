"""Neural networks and torch steps. Importing this package does not import torch.

The ``nn.Module`` classes are in `bciexp.neural.modules`.
"""

from bciexp.neural.network import Network
from bciexp.steps import STEPS

__all__ = ["Network"]


STEPS.add(
    torch_covariance="bciexp.neural.torch_steps:TorchCovariance",
    torch_filter_bank="bciexp.neural.torch_steps:TorchFilterBank",
    torch_csp="bciexp.neural.torch_steps:TorchCSP",
    torch_fbcsp="bciexp.neural.torch_steps:TorchFBCSP",
    torch_fbcca="bciexp.neural.torch_steps:TorchFBCCA",
    network="bciexp.neural.network:Network",
)
