"""What the axes of an array of trials mean."""

from dataclasses import dataclass, field, replace
from typing import Literal

from bciexp.dsp.filters import sample_range
from bciexp.errors import SettingError

Span = tuple[float, float]
DataKind = Literal["signals", "covariances", "band covariances", "features", "labels"]


@dataclass(frozen=True)
class Layout:
    """The description that travels with the data from step to step.

    Attributes
    ----------
    kind : ``signals`` are (n_trials, n_channels, n_samples), ``covariances`` are
        (n_trials, n_channels, n_channels), ``band covariances`` are
        (n_trials, n_bands, n_channels, n_channels), and ``features`` are (n_trials, n_features)
    tmin : the time of a trial's first sample, in seconds from the cue
    n_samples : samples per trial; covariances remember how many they were made from
    band : the pass band so far, if it has two edges
    frequencies : for SSVEP, each class with its frequency in Hz, lowest first; 0 for none
    auxiliary : the names of the channels that are not signals, such as motion
    causal : whether filters must run forwards only
    mirror : None unless the second half of each trial's segments are mirror images. Then it holds
        any pairs of classes that change places although their names do not say so.
    made_of : the electrodes, once ``channels`` are components or bands that were made of them
    """

    channels: tuple[str, ...]
    sfreq: float
    tmin: float = 0.0
    n_samples: int = 0
    kind: DataKind = "signals"
    band: tuple[float, float] | None = None
    frequencies: tuple[tuple[str, float], ...] = ()
    auxiliary: tuple[str, ...] = ()
    # The repr is hashed into the fingerprint of the data, by which stored runs are paired.
    causal: bool = field(default=False, repr=False)
    mirror: tuple[tuple[str, str], ...] | None = field(default=None, repr=False)
    made_of: tuple[str, ...] = field(default=(), repr=False)

    @property
    def electrodes(self) -> tuple[str, ...]:
        """What a person has to wear for these channels."""
        return self.made_of or self.channels

    def with_components(self, count: int) -> "Layout":
        """With that many mixtures in place of its channels."""
        names = tuple(f"#{number + 1}" for number in range(count))
        return replace(self, channels=names, made_of=self.electrodes)


def trial_layout(layout: Layout, window: Span) -> Layout:
    """The layout of trials cut from runs of the given layout."""
    span = sample_range(window, layout.sfreq)
    if len(span) < 2:
        raise SettingError(
            f"the window [{window[0]:g}, {window[1]:g}] holds fewer than 2 samples at "
            f"{layout.sfreq:g} Hz. Widen it; times are in seconds",
            "window",
        )
    return replace(layout, tmin=span.start / layout.sfreq, n_samples=len(span))


Kind = DataKind  # SHIM
