"""Paradigms and pipelines on which causality is tested."""

from pyriemann.tangentspace import TangentSpace

from tests import own_steps as own

TAIL = ["covariance", "csp", "lda"]
CAUSAL = {"band": [4, 30], "window": [0, 1], "causal": True}
FLICKER = {"name": "ssvep", "frequencies": {"a": 9, "b": 13}}
OTHERS = {
    "filters": [{"bandpass": {"low": 1}}, {"notch": {"frequencies": [20]}}, *TAIL],
    "slower": [{"resample": {"to": 64}}, *TAIL],
    "faster": [{"resample": {"to": 150}}, *TAIL],
    "signals": [{"align": {"by": "session"}}, {"windows": {"length": 0.5}}, *TAIL],
    "by_transform": [own.LogPower(), own.Centre(), "lda"],
    "by_contract": [own.LogPower(), own.CentreByContract(), "lda"],
    "undeclared": ["covariance", TangentSpace(tsupdate=True), "lda"],
    "union": [{"union": [{"band": [1, 8], "steps": ["align", "slow_wave"]}, "welch"]}, "lda"],
    "self_training": [own.LogPower(), {"ridge": {"self_training": True}}],
    **{
        how: [{"network": {"model": "LogPowerNet", "epochs": 1, "adapt": how}}]
        for how in ("batch_norm", "entropy")
    },
    "vote": {"ensemble": ["aligned_csp_lda", "ts_lr"]},
}
