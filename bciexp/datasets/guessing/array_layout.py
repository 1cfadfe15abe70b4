"""Guess which arrays of a file are the signals, and what their axes are."""

import re
from collections.abc import Callable, Sequence
from itertools import permutations, takewhile

import numpy as np

from bciexp.data.contents import Axis
from bciexp.data.formats.array_files import Variables
from bciexp.data.formats.arrays import SUBSET_WORD, ArrayRun, label_counts, short_name
from bciexp.datasets.guessing.patterns import CLASS_WORD, announces_subject, guess_pattern

_Order = tuple[Axis, ...]
_AXES: tuple[Axis, ...] = ("channel", "sample", "trial", "class", "trial")
_SIGNAL_NAME = re.compile(r"(?i)x|cnt|(raw_?)?(eeg|data|signals?|epochs)+")
_ALIKE = 0.7  # neighbours that correlate by more are samples, and not trials
_UNCORRELATED = 0.05  # trials that are neighbours correlate by no more than this above the least


def signal_names(arrays: Variables) -> list[str]:
    """Choose the largest array with a usual name, or else the largest, and those that go with it.

    Those are the arrays of other classes (``left``, ``right``), or whose names differ only in a
    number, a struct or a subset (``run2``, ``test.x``, ``x_test``).
    """

    def family(name: str) -> str:
        parent, short = ["", *name.split(".")][-2], short_name(name)
        is_one_of_many = short.isdecimal() or SUBSET_WORD.fullmatch(short)
        kin = re.sub(r"\d+", "", f"{parent}." if is_one_of_many else short)
        return "" if CLASS_WORD.match(name) else kin.lower()

    first = max(arrays, key=lambda n: (bool(_SIGNAL_NAME.fullmatch(short_name(n))), arrays[n].size))
    alike = (name for name in arrays if arrays[name].ndim == arrays[first].ndim)
    return [name for name in alike if family(name) == family(first)]


def variable_for(names_by_file: Sequence[Sequence[str]]) -> str:
    """Return the setting `variable` that matches these arrays, with a field where they differ."""
    names = list(dict.fromkeys(name for names in names_by_file for name in names))
    tokens = [re.findall(r"\d+|[^\W\d_]+|.", name) for name in names]
    start = "".join(_common_start(tokens))
    if len(names) == 1:
        return start
    end = "".join(_common_start([one[::-1] for one in tokens])[::-1])
    end = end if all(len(start + end) < len(name) for name in names) else ""
    middles = [name[len(start) : len(name) - len(end)] for name in names]
    is_one_of_several = max(map(len, names_by_file)) > 1
    if is_one_of_several and all(map(CLASS_WORD.match, middles)):
        return f"{start}{{label}}{end}"
    as_paths = guess_pattern([f"{name.replace('.', '/')}.x" for name in names]) or ""
    if is_one_of_several and announces_subject(as_paths):
        return as_paths.removesuffix(".x").replace("/", ".")
    return f"{start}*{end}"


def _common_start(lists: Sequence[Sequence[str]]) -> list[str]:
    columns = takewhile(lambda column: len(set(column)) == 1, zip(*lists, strict=False))
    return [column[0] for column in columns]


def possible_axes(runs: Sequence[ArrayRun], counts_beside: Sequence[Sequence[int]]) -> list[_Order]:
    """List the orders of axes that nothing speaks against, the most usual first.

    ``counts_beside`` has, for each run, the lengths of the lists of labels in its events file.

    >>> run = ArrayRun("x", np.zeros((500, 22, 288)), {"y": np.ones(288)})
    >>> possible_axes([run], [[]])
    [('sample', 'channel', 'trial')]
    """
    first = runs[0]
    n_labels = [
        beside or label_counts(run.nearby) for run, beside in zip(runs, counts_beside, strict=True)
    ]
    orders = list(dict.fromkeys(permutations(_AXES[: first.data.ndim])))

    def prefer(fits: Callable[[dict[Axis, int], ArrayRun, Sequence[int]], object]) -> None:
        """Keep the orders that fit the most runs. ``fits`` gets the length of each axis."""
        scores = [
            sum(
                bool(fits(dict(zip(order, run.data.shape, strict=True)), run, counts))
                for run, counts in zip(runs, n_labels, strict=True)
            )
            for order in orders
        ]
        orders[:] = [order for order, n in zip(orders, scores, strict=True) if n == max(scores)]

    if first.data.ndim == 3:  # the longest axis is time if neighbours along it are alike
        longest = int(np.argmax(first.data.shape))
        as_trials = [order for order in orders if order[longest] == "trial"]
        long = (order for order in as_trials if first.data.shape[order.index("sample")] >= 8)
        if min((_trial_correlation(first, order) for order in long), default=0) > _ALIKE:
            orders[:] = [order for order in orders if order not in as_trials]
    prefer(lambda n, _, counts: n.get("trial") in counts)
    prefer(lambda n, run, _: n["channel"] == len(run.channels))
    prefer(lambda n, run, _: n.get("class") == len(run.flickers))
    prefer(lambda n, run, _: run.times is not None and n["sample"] == run.times.shape[-1])
    prefer(lambda n, *_: n["channel"] <= 400 and n["sample"] >= 32)
    # The files of one study have the same channels, but often not the same number of trials.
    n_lengths = [len({run.data.shape[o.index("channel")] for run in runs}) for o in orders]
    orders[:] = [order for order, n in zip(orders, n_lengths, strict=True) if n == min(n_lengths)]
    prefer(lambda n, *_: n["channel"] <= 140)  # more are rare
    if first.data.ndim == 2:
        prefer(lambda n, *_: n["channel"] < n["sample"])
    elif len(orders) > 1:
        prefer(lambda n, *_: n["channel"] > 1)
        correlations = [_trial_correlation(first, order) for order in orders]
        least = min(correlations) + _UNCORRELATED
        orders[:] = [order for order, r in zip(orders, correlations, strict=True) if r <= least]

    def rarity(order: _Order) -> tuple[object, ...]:
        channel, sample = order.index("channel"), order.index("sample")
        is_pythons = first.name.lower() in ("x", "data", "epochs", "array") and sample == 2
        is_longest = first.data.shape[sample] == max(first.data.shape)
        return not is_longest and not is_pythons, abs(sample - channel), channel > sample, order

    return sorted(orders, key=rarity)


def _trial_correlation(run: ArrayRun, order: _Order) -> float:
    """Measure how alike neighbouring trials would be. Channels and samples are, but trials not."""
    part = run.data[tuple(slice(500 if axis == "sample" else 24) for axis in order)]
    steps = np.diff(np.nan_to_num(part.astype(float)), axis=order.index("sample"))
    steps /= np.sqrt(np.mean(steps**2, axis=order.index("sample"), keepdims=True)) + 1e-100
    axes = [index for index, axis in enumerate(order) if axis in ("trial", "class")]
    along = [np.moveaxis(steps, index, 0) for index in axes if steps.shape[index] > 1]
    return max((abs(float(np.mean(one[1:] * one[:-1]))) for one in along), default=0.0)
