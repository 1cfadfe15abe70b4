"""What a pipeline did, as a sentence."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from string import Formatter
from typing import Any

import pandas as pd

from bciexp.errors import joined
from bciexp.results.entries import Entry, union_of
from bciexp.serialising import json_safe
from bciexp.settings import settings_of
from bciexp.steps import STEPS

# Settings that a phrase does not name follow it in brackets, unless they are the defaults.
_PHRASES = {
    "bandpass": "applied a Butterworth filter of order {order}",
    "notch": "applied a notch filter",
    "resample": "resampled to {to} Hz",
    "band_stack": "stacked the channels' copies in narrow bands",
    "crop": "kept {window} s of each trial",
    "baseline": "subtracted the mean over {window} s",
    "zscore": "standardised each channel of each trial",
    "suppress_outliers": "replaced samples beyond {threshold} standard deviations by the median",
    "spencer": "smoothed with Spencer's moving average",
    "reject_amplitude": "dropped training trials with a large peak-to-peak amplitude",
    "reject_motion": "dropped training trials with unusual head movement",
    "ica": "removed artefacts by independent component analysis",
    "wavelet_ica": "removed artefacts by wavelet-enhanced independent component analysis",
    "windows": "cut each trial into windows of {length} s",
    "noisy_copies": "added {copies} noisy copies of each training trial",
    "channels": "chose channels",
    "sensorimotor_channels": "kept the electrodes within {radius} cm of C3, Cz or C4 if there were "
    "{fewest} or more",
    "car": "took the common average reference",
    "laplacian": "took the Laplacian over {neighbours} neighbours",
    "align": "whitened each {by}'s trials by their mean covariance",
    "recentre": "re-centred each {by}'s trials at their mean (for covariances, the Riemannian)",
    "mirror": "added each trial's left-right mirror image where electrodes and classes had one",
    "anatomical_channels": "chose channels by their position",
    "backward_channels": "chose channels by backward elimination",
    "histogram_channels": "chose channels by how often CSP favoured them",
    "covariance": "estimated each trial's {estimator} covariance",
    "filter_bank": "estimated {estimator} covariances in a bank of bands",
    "band_covariance": "estimated {estimator} covariances in the band, split at {split_at} Hz",
    "xdawn": "applied up to {n_filters} xDAWN filters a class",
    "xdawn_covariance": "estimated each trial's {estimator} covariance with the classes' mean "
    "waves, through up to {n_filters} xDAWN filters a class",
    "erp_covariance": "estimated each trial's {estimator} covariance with the classes' mean waves",
    "log_variance": "took each channel's log-variance",
    "csp": "took the log-variance through {n_filters} CSP filters",
    "trcsp": "took the log-variance through {n_filters} regularised CSP filters",
    "fbcsp": "selected features of {n_filters} CSP filters a band by mutual information",
    "tangent_space": "mapped to the tangent space at the Riemannian mean",
    "log_map": "mapped to the tangent space at the identity",
    "welch": "estimated power spectra by Welch's method",
    "slow_wave": "took each channel's means over spans of {span} s",
    "dct_energy": "took the energies of the discrete cosine transform",
    "entropy_features": "took the permutation entropy and the form and crest factors",
    "cca": "took canonical correlations with {harmonics} harmonics of each frequency",
    "fbcca": "took canonical correlations with {harmonics} harmonics in a bank of bands",
    "harmonic_snr": "took the signal-to-noise ratios of {harmonics} harmonics of each frequency",
    "subject_snr": "took the harmonics' signal-to-noise ratios through {n_filters} spatial filters "
    "of each {by}, learnt without labels",
    "strongest": "named the strongest frequency",
    "trca": "classified by task-related component analysis",
    "ecca": "classified by extended canonical correlation analysis",
    "tdca": "classified by task-discriminant component analysis",
    "scaler": "scaled the features",
    "lda": "classified by linear discriminant analysis",
    "mdm": "named the class with the nearest Riemannian mean",
    "fgmdm": "named the class with the nearest Riemannian mean after geodesic filtering",
    "ridge": "classified by ridge regression",
    "svm": "classified by a support vector machine with the {kernel} kernel",
    "knn": "classified by the {n_neighbors} nearest neighbours",
    "logistic_regression": "classified by logistic regression",
    "naive_bayes": "classified by naive Bayes",
    "adaboost": "classified by AdaBoost",
    "anfc": "classified by an adaptive neuro-fuzzy classifier",
    "network": "trained {model} with AdamW for {epochs}",
}
_WORDS = {"oas": "OAS-shrunk", "trace": "trace-normalised", "plain": "sample"}


@dataclass(frozen=True, eq=False)
class Prose:
    """
    Attributes
    ----------
    usual : the ``band``, ``window`` and ``causal`` that go without saying
    curves : the pipeline's rows of that table, which show how its networks were trained
    """

    usual: Mapping[str, Any]
    curves: pd.DataFrame

    def sentence(self, name: str, entry: Entry) -> str:
        seeds = f", and was fitted with {entry['seeds']} seeds" if "seeds" in entry else ""
        grid = ". Its search tried the whole grid" if entry.get("grid") else ""
        return f"{name} {self._body(entry)}{seeds}{grid}."

    def _body(self, entry: Entry) -> str:
        if "steps" in entry:
            inner = replace(self, usual={**self.usual, **entry})
            phrases = [*self._reading(entry), *map(inner._step, entry["steps"])]
            return (
                f"{', '.join(phrases[:-1])}, and {phrases[-1]}" if phrases[2:] else joined(phrases)
            )
        members = joined(
            (
                f"{name} (which {self._of_member(name)._body(own)})"
                for name, own in entry["ensemble"].items()
            ),
            1000,
        )
        if entry["by"] == "vote":
            return f"averaged the class probabilities of {members}"
        return (
            f"fitted a logistic regression to class scores, held out in at most {entry['folds']} "
            f"inner folds, of {members}"
        )

    def _reading(self, entry: Entry) -> list[str]:
        usual = {"causal": False, **self.usual}
        own = {
            k: entry[k] for k in ("band", "window", "causal") if entry.get(k, usual[k]) != usual[k]
        }
        parts = []
        if "band" in own:
            parts.append("unfiltered" if own["band"] is None else f"at {_value(own['band'])} Hz")
        if "window" in own:
            parts.append(f"from {_value(own['window'])} s")
        if "causal" in own:
            parts.append("causally" if own["causal"] else "through zero-phase filters")
        return [f"read the signals {joined(parts)}"] if parts else []

    def _step(self, step: Any) -> str:
        if branches := union_of(step):
            each = "; ".join(f"one {self._body(branch)}" for branch in branches)
            return f"joined the features of its branches ({each})"
        if not isinstance(step, Mapping):
            return self._step({step: None}) if step else "did nothing"
        if len(step) > 1:
            return f"either {' or '.join(map(self._step, step.get('of', [])))}, as its search chose"
        [(name, given)] = step.items()
        key, given = str(name).casefold(), dict(given or {})
        if (phrase := _PHRASES.get(key.removeprefix("torch_"))) is None or key not in STEPS:
            return _with_settings(f"applied {name}", given)
        defaults = {
            k: json_safe(own.default)
            for k, own in settings_of(STEPS[key]).items()
            if not own.required
        }
        spelled = {known.casefold(): known for known in settings_of(STEPS[key])}
        settings = defaults | {spelled.get(str(k).casefold(), k): v for k, v in given.items()}
        named = [field for _, field, _, _ in Formatter().parse(phrase) if field]
        words = {field: _WORDS.get(text := _value(settings[field]), text) for field in named}
        if key == "network":
            words["epochs"] = self._training(words["epochs"])
            named += ["validation"] + ([] if "stopping" in words["epochs"] else ["patience"])
        changed = {k: v for k, v in settings.items() if k not in named and v != defaults.get(k)}
        return _with_settings(
            phrase.format(**words) + (" in torch" if "torch_" in key else ""), changed
        )

    def _training(self, epochs: str) -> str:
        """Early stopping needs validation trials, which a small fold does without."""
        firsts = self.curves[self.curves["epoch"] == 1] if len(self.curves) else self.curves
        validated = int(firsts["validation_loss"].count()) if "validation_loss" in firsts else 0
        if not validated:
            return f"{epochs} epochs"
        where = "" if validated == len(firsts) else f" in {validated} of {len(firsts)} fits"
        return f"up to {epochs} epochs, stopping early on held-out training trials{where}"

    def _of_member(self, name: str) -> "Prose":
        if "member" not in self.curves:
            return self
        paths = self.curves["member"].fillna("").map(lambda own: f".{name}." in f".{own}.")
        return replace(self, curves=self.curves[paths.astype(bool)])


def settings_text(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{k} {_value(v)}" for k, v in settings.items() if v is not None)


def _with_settings(phrase: str, settings: Mapping[str, Any]) -> str:
    return f"{phrase} ({text})" if (text := settings_text(settings)) else phrase


def _value(value: Any) -> str:
    if isinstance(value, Mapping) and "search" in value:
        if "of" in value:
            return f"{' or '.join(map(_value, value['of']))} (searched)"
        if "low" in value and "high" in value:
            return f"{_value([value['low'], value['high']])} (searched)"
        limits = settings_text({k: v for k, v in value.items() if k != "search"})
        return f"a searched subset with {limits}" if limits else "a searched subset"
    if isinstance(value, Mapping):
        return f"[{settings_text(value)}]"
    if isinstance(value, list):
        is_span = len(value) == 2 and not any(isinstance(item, str | list) for item in value)
        return (" to " if is_span else ", ").join(map(_value, value))
    return f"{value:g}" if isinstance(value, float) else str(value)
