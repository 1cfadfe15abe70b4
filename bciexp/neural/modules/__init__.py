"""Signal-processing steps as ``nn.Module`` classes, and four built-in networks.

All are batched and differentiable, in float32 and float64, on any device. They compute in the dtype
of their input, and share their formulas with the NumPy steps in `bciexp.steps`.
"""

from bciexp.neural.modules.classical import (
    CCA,
    CSP,
    FBCCA,
    FBCSP,
    TRCSP,
    Alignment,
    CommonAverage,
    Covariance,
    FilterBank,
    Laplacian,
    LogVariance,
    Welch,
)
from bciexp.neural.modules.networks import CSPNet, FastEEGNet, FastShallowConvNet, LogPowerNet

__all__ = [
    "CCA",
    "CSP",
    "FBCCA",
    "FBCSP",
    "TRCSP",
    "Alignment",
    "CSPNet",
    "CommonAverage",
    "Covariance",
    "FastEEGNet",
    "FastShallowConvNet",
    "FilterBank",
    "Laplacian",
    "LogPowerNet",
    "LogVariance",
    "Welch",
]
