"""Neural networks. Importing this package does not import torch."""

from bciexp.neural.network import Network

__all__ = ["Network"]
