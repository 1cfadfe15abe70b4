"""Filters along time."""

import numpy as np
from moabb.pipelines import ExtendedSSVEPSignal
from moabb.pipelines.features import AugmentedDataset
from scipy.signal import butter, sosfiltfilt

from bciexp import steps
from bciexp.data.electrodes import mirror_order
from bciexp.paradigms.layout import Layout


def test_band_stack_equals_scipys_bands_as_moabb_stacks_them():
    X = np.random.default_rng(0).normal(size=(2, 3, 2000))
    step = steps.BandStack(frequencies=(("rest", 0), ("a", 13), ("b", 17)), sfreq=128)
    bank = [butter(4, [hz - 0.5, hz + 0.5], "band", fs=128, output="sos") for hz in (13, 17)]
    bands = np.stack([sosfiltfilt(sections, X) for sections in bank], axis=-1)
    np.testing.assert_allclose(step.transform(X), ExtendedSSVEPSignal().transform(bands), atol=1e-8)


def test_delays_equal_moabbs_augmentation_and_can_be_mirrored():
    X = np.random.default_rng(0).normal(size=(4, 3, 50))
    step = steps.Delays(copies=3, lag=0.02, sfreq=100)
    theirs = AugmentedDataset(order=3, lag=2).transform(X).reshape(4, 3, 3, -1)
    ours = step.transform(X).reshape(4, 3, 3, -1)[:, ::-1]  # MOABB's earliest copy comes first
    np.testing.assert_array_equal(ours[..., : theirs.shape[-1]], theirs)
    layout = step.layout_after(Layout(("C3", "Cz", "C4"), 100, n_samples=50))
    assert layout.n_samples == 46 and layout.electrodes == ("C3", "Cz", "C4")
    assert mirror_order(layout.channels) == (2, 1, 0, 5, 4, 3, 8, 7, 6)
