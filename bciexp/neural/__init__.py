"""Neural networks and torch steps. Importing this package does not import torch.

The ``nn.Module`` classes are in `bciexp.neural.modules`.
"""

from bciexp.neural.network import Network

__all__ = ["Network"]
