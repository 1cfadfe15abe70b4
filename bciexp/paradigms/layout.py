"""`Layout`: what the axes of an array of trials mean.

The trials start with the layout of their recordings. Each step of a pipeline then says which layout
its output has.
"""

from dataclasses import dataclass, field, replace
from typing import Literal

from bciexp.dsp.filters import sample_range
from bciexp.errors import SettingError

Span = tuple[float, float]
"""The two ends of a window in seconds, or of a band in Hz."""
DataKind = Literal["signals", "covariances", "band covariances", "features", "labels"]
"""What an array holds as it passes from one step to the next."""


@dataclass(frozen=True)
class Layout:
    """The metadata of an array of trials, which each step of a pipeline passes on to the next.

    Attributes
    ----------
    kind : ``signals`` are (n_trials, n_channels, n_samples), ``covariances`` are
        (n_trials, n_channels, n_channels), ``band covariances`` are
        (n_trials, n_bands, n_channels, n_channels), and ``features`` are (n_trials, n_features).
        A classifier gives ``labels``.
    tmin : the time of a trial's first sample, in seconds from the cue
    n_samples : the samples per trial; for covariances, the samples that they were estimated from
    band : the passband so far, in Hz; None until the data is both high- and low-pass filtered
    frequencies : for SSVEP, (class, Hz) pairs sorted by frequency; 0 Hz means no flicker
    auxiliary : the names of the motion sensors, whose mean values accompany each trial
    causal : whether filters must run forwards only
    mirror : None, unless the step `mirror` has added left-right mirrored copies of the data. Then
        it lists the pairs of classes that swap in a copy. Pairs such as left_hand and right_hand
        are recognised by name and not listed, so the tuple may be empty.
    made_of : the original electrodes, if ``channels`` are components or bands derived from them
    """

    channels: tuple[str, ...]
    sfreq: float
    tmin: float = 0.0
    n_samples: int = 0
    kind: DataKind = "signals"
    band: Span | None = None
    frequencies: tuple[tuple[str, float], ...] = ()
    auxiliary: tuple[str, ...] = ()
    # Saved results are matched by a hash that includes this class's repr. The fields below, and any
    # new ones, have repr=False so that they do not change the hash of existing results.
    causal: bool = field(default=False, repr=False)
    mirror: tuple[tuple[str, str], ...] | None = field(default=None, repr=False)
    made_of: tuple[str, ...] = field(default=(), repr=False)

    @property
    def electrodes(self) -> tuple[str, ...]:
        """The electrodes that a person has to wear for these channels."""
        return self.made_of or self.channels

    def with_components(self, count: int) -> "Layout":
        """Return the layout after a spatial filter has mixed the channels into components."""
        names = tuple(f"#{number + 1}" for number in range(count))
        return replace(self, channels=names, made_of=self.electrodes)


def trial_layout(layout: Layout, window: Span) -> Layout:
    """Return the layout of the trials that a window cuts from runs of the given layout."""
    span = sample_range(window, layout.sfreq)
    if len(span) < 2:
        raise SettingError(
            f"the window [{window[0]:g}, {window[1]:g}] holds fewer than 2 samples at "
            f"{layout.sfreq:g} Hz. Widen it; times are in seconds",
            "window",
        )
    return replace(layout, tmin=span.start / layout.sfreq, n_samples=len(span))
