"""Tell the cues of trials from the other events, by their order, their counts and their spacing.

A trial is a cycle of events, such as a cross, a cue and an end. The codes that take turns at one
place of that cycle are a *slot*, and the classes are the codes of one slot. Names only break ties,
as ``stop`` may be a class, and ``32779`` may not.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from bciexp.data.event_codes import IDLE, code_key, labelled_events
from bciexp.data.recording import RecordedEvent, Recording, Subject
from bciexp.datasets.guessing.patterns import CLASS_WORD
from bciexp.dsp import Array

MOST_CLASSES = 60

# Words in the names of events: of ends, of whatever else is beside a task, and of starts.
_END = r"ends?|ended|stop|stopped|off|offset|done|finish|finished|pause|break|iti"
_BESIDE_TASK = (
    rf"{_END}|response|button|key|feedback|correct|incorrect|result|prepare|ready|instruction|beep|"
    r"cross|fixation|fix|baseline|comment|wait|blank|countdown|sync|test"
)
_HOUSEKEEPING = rf"{_BESIDE_TASK}|start|started|begin|trial|block|run|session"
_FILLER = (
    r"onset|on|experiment|recording|segment|of|the|new|screen|continuous|ovtk|gdf|stimulation|id|"
    r"visual|stimulus|cue|marker|[a-z]"
)
_REST = re.compile(r"rest|idle|relax|neutral|t0")
_SAME_MOMENT_S = 0.02
_SHORTEST_TASK_S = 2.5  # a briefer slot may be an instruction, which the task then follows
_RARE_SHARE = 0.4  # of the second commonest code's count


class EventRun(NamedTuple):
    """The events of one run. ``subject`` is None unless all of that subject's runs are at hand."""

    subject: Subject | None
    events: Sequence[RecordedEvent]
    sfreq: float = 1
    is_cut: bool = True

    @classmethod
    def of(cls, subject: Subject | None, recording: Recording) -> Self:
        events = labelled_events(recording, meanings=None)
        return cls(subject, events, recording.sfreq, recording.signals.ndim == 3)


class Cues(NamedTuple):
    """What the events of some runs are. Codes are given as their `code_key`.

    Attributes
    ----------
    classes : the codes that start a trial. A single one is a cue that does not tell its class.
    others : why each other code is no class. A rest between all trials is in both.
    is_sure : False if the codes are so regular, or so few, that they may be parts of one trial
    """

    classes: list[str]
    others: dict[str, str]
    is_sure: bool = True

    @property
    def has_classes(self) -> bool:
        return 1 < len(self.classes) <= MOST_CLASSES

    @property
    def has_class_words(self) -> bool:
        return any(map(CLASS_WORD.match, self.classes))


def find_cues(runs: Sequence[EventRun]) -> Cues:
    """Find the classes. A cue may be stored in two sources, so each source is also tried alone."""
    events = [event for run in runs for event in run.events if event.code]
    counts = Counter(code_key(event.code) for event in events)
    rare = {code: "too rare" for code in counts if counts[code] == 1 and len(events) > len(runs)}
    best = Cues(sorted(counts.keys() - rare), rare)
    if not all(run.is_cut for run in runs):
        sources = sorted({event.source for event in events})
        choices = [*([source] for source in sources if len(sources) > 1), sources]
        found = [_Timeline(runs, chosen).cues() for chosen in choices]
        best = max(found, key=lambda cues: (cues.has_classes, cues.is_sure, cues.has_class_words))
    subjects = codes_by_subject(runs).values()
    counts = Counter(code for codes in subjects for code in codes)
    classes = [code for code in best.classes if 2 * counts[code] > len(subjects)]
    classes = classes if len(classes) > 1 else best.classes
    others = {code_key(event.code): event.why_no_class or "of another source" for event in events}
    others |= dict.fromkeys(best.classes, "few subjects have it")
    others = {code: why for code, why in others.items() if code not in classes}
    return Cues(classes, others | best.others, best.is_sure)


def codes_by_subject(runs: Sequence[EventRun]) -> dict[Subject, set[str]]:
    by_subject: dict[Subject, set[str]] = defaultdict(set)
    for run in runs:
        if run.subject is not None and run.events:
            by_subject[run.subject].update(code_key(event.code) for event in run.events)
    return by_subject


def _says(name: str, words: str) -> list[bool]:
    """Split a name at its punctuation and its capitals, and tell which parts are ``words``."""
    parts = re.findall(r"[A-Z]?[^\W\d_A-Z]+|[A-Z]+(?![a-z])", name)
    return [bool(re.fullmatch(words, part.lower())) for part in parts]


def is_filler(word: str) -> bool:
    """Tell whether a word in an event's name says nothing of its class."""
    return all(_says(word, f"{_HOUSEKEEPING}|{_FILLER}"))


def is_end(event: RecordedEvent) -> bool:
    """Tell whether an event's name, or its format, says that it ends a task."""
    return any(_says(event.code, _END)) or any(_says(event.why_no_class, "end"))


class _Timeline:
    """The events of some sources in all runs, each as a time and a code."""

    def __init__(self, runs: Sequence[EventRun], sources: Collection[str]) -> None:
        by_run = [[e for e in run.events if e.code and e.source in sources] for run in runs]
        # 0 may be a class where codes are held for long, or where it comes as a pulse like them.
        held, idle = (
            [e.length / run.sfreq for run in runs for e in run.events if e.why_no_class == why]
            for why in ("", IDLE)
        )
        is_pulse = 0 < len(idle) <= 2 * len(held) and np.median(idle) <= np.median(held) < 0.05
        allowed = ("", IDLE) if is_pulse or (held and np.median(held) >= 0.5) else ("",)
        by_run = [[e for e in events if e.why_no_class in allowed] for events in by_run]
        self.names = {code_key(event.code): event.code for events in by_run for event in events}
        self.counts = Counter(code_key(event.code) for events in by_run for event in events)
        self.runs = []  # (times, codes). Simultaneous events get one order, the commoner first.
        for run, events in zip(runs, by_run, strict=True):
            keyed = [(event.sample / run.sfreq, code_key(event.code)) for event in events]
            keyed.sort(key=lambda pair: (pair[0], -self.counts[pair[1]], pair[1]))
            if keyed:
                self.runs.append((np.array([t for t, _ in keyed]), np.array([c for _, c in keyed])))
        self.first_seen = list(dict.fromkeys(code for _, codes in self.runs for code in codes))

    def cues(self) -> Cues:
        counts = self.counts
        least = min([3, *sorted(counts.values())[-2:]])
        codes = [code for code in self.first_seen if counts[code] >= least]
        others = dict.fromkeys(counts.keys() - codes, "too rare")
        if not codes or len(codes) > 3 * MOST_CLASSES:
            return Cues([], others)
        anchors = [code for code in codes if self._is_in_every_trial(code, codes)]
        codes = [code for code in codes if code not in anchors]
        others |= dict.fromkeys(anchors, "comes with every trial")
        second_count = sorted(counts[code] for code in codes)[-2:][0]
        rare = {code for code in codes if counts[code] < _RARE_SHARE * second_count}
        slot = self._best_slot([code for code in codes if code not in rare])

        # The slot's plain members set the pace of the trials, which any other class must keep.
        plain = slot - self._named(slot)
        for code in set(codes) - plain:
            if self._is_at_edge(code) or (self._named([code]) and (code != "stop" or code in rare)):
                others[code] = "starts or ends a trial, a block or a run"
            elif not plain or not self._keeps_pace({code}, plain, among={code, *plain}):
                others[code] = "out of step with the cues"
        classes = [code for code in codes if code not in others]
        strays = [code for code in classes if self._is_scattered(code, {*classes} - {code})]
        others |= dict.fromkeys(strays, "out of step with the cues")
        classes = [code for code in classes if code not in strays]
        if len(classes) < 2:  # parts of one trial, or a task and a rest of other lengths
            lasting = [c for c in codes if c not in rare and self._lasts({c}) >= 1]
            lasting = [code for code in lasting if not self._named([code])]
            classes = sorted(lasting if len(lasting) > 1 else classes or slot)
            return Cues(classes, {code: others[code] for code in others.keys() - classes}, False)
        for code in filter(_REST.fullmatch, anchors):
            if self._lasts({code}) >= 0.8 * self._lasts(set(classes)):
                classes.append(code)
        # If each run has every code once, and in one order, those may be its start and its end.
        orders = {tuple(sequence[np.isin(sequence, classes)]) for _, sequence in self.runs}
        return Cues(sorted(classes), others, len(orders) > 1 or len(max(orders)) > len(classes))

    def _is_in_every_trial(self, code: str, codes: Sequence[str]) -> bool:
        """Tell whether rarer codes take turns between a code's events, which never come twice."""
        rarer = [other for other in codes if self.counts[other] <= 0.9 * self.counts[code]]
        n_between = Counter[int]()
        for _, sequence in self.runs if len(rarer) > 1 else ():
            places = np.flatnonzero(sequence[np.isin(sequence, [code, *rarer])] == code)
            n_between.update((np.diff(places) - 1).tolist())
        if not n_between or n_between[0] > 0.1 * n_between.total():
            return False
        is_far_commoner = sorted(map(self.counts.__getitem__, rarer))[1] <= self.counts[code] / 1.5
        return max(n_between.values()) > (0.6 if is_far_commoner else 0.8) * n_between.total()

    def _best_slot(self, codes: Sequence[str]) -> set[str]:
        """Divide codes into slots, and return that of the cues."""
        steps = Counter[tuple[str, str]]()
        for _, sequence in self.runs:
            steps.update(pairwise(sequence[np.isin(sequence, codes)].tolist()))
        before, after = defaultdict(set), defaultdict(set)
        for (first, second), count in steps.items():
            # A lost or a doubled marker makes a step that is far rarer than by chance.
            if 4 * count * steps.total() >= self.counts[first] * self.counts[second]:
                before[second].add(first)
                after[first].add(second)
        slots, n_slots = [{code} for code in codes], 0
        while len(slots) != n_slots:  # whatever follows one slot is one slot
            n_slots = len(slots)
            for following in [set().union(*(after[code] for code in slot)) for slot in slots]:
                joined = following.union(*(slot for slot in slots if slot & following))
                slots = [slot for slot in slots if not slot & following] + [joined] * bool(joined)

        # In a fixed order, or in separate blocks, each class is a slot. Those keep the same pace.
        groups: list[tuple[tuple[bool, bool], set[str]]] = []
        for slot in sorted(slots, key=lambda slot: min(map(self.first_seen.index, slot))):
            is_beside = all(any(_says(self.names[code], _BESIDE_TASK)) for code in slot)
            is_echo = len(slot) > 1 and all(len(before[code]) == 1 for code in slot)
            kind = is_beside or self._named(slot) == slot, is_echo
            same = (one for other, one in groups if other == kind and self._keeps_pace(slot, one))
            if (group := next(same, None)) is None:
                groups.append((kind, set(slot)))
            else:
                group |= slot

        def rank(entry: tuple[tuple[bool, bool], set[str]]) -> tuple[object, ...]:
            (is_beside, _), group = entry
            is_plain = self._named(group) != group
            lasts = self._lasts(group) >= _SHORTEST_TASK_S
            has_words = any(re.search("[a-z]", code) for code in group)
            are_classes = any(map(CLASS_WORD.match, group))
            return len(group) > 1 and is_plain, not is_beside, are_classes, lasts, has_words

        _, best = max(groups, key=rank)
        if self._named(best) == best:  # of these, the one that starts a task
            return {min(best, key=lambda code: (any(_says(self.names[code], _BESIDE_TASK)), code))}
        if all(len(after[code] & best) <= 1 for code in best):  # in a fixed order
            return best
        # Lost markers may have joined two slots, but only cues can follow themselves.
        repeating = {code for code in best if code in after[code]}
        return {code for code in repeating or best if not self._is_at_edge(code)}

    def _named(self, codes: Iterable[str]) -> set[str]:
        """Select the codes made of words such as "trial" and "start". ``start_1`` tells a class."""
        words = {code: _BESIDE_TASK if re.search(r"\d", code) else _HOUSEKEEPING for code in codes}
        telling = {code for code in words if any(_says(self.names[code], words[code]))}
        return {code for code in telling if is_filler(self.names[code])}

    def _is_scattered(self, code: str, cues: set[str]) -> bool:
        """Tell whether a code comes at any moment between two cues, as a response may."""
        before, after = self._gaps({code}, among={code, *cues})
        _, usual = self._gaps(cues, among=cues)
        if len(cues) < 2 or min(len(before), len(after), len(usual)) < 3:
            return False
        room = np.quantile(usual, 0.1)
        return bool(
            max(np.median(before), np.median(after)) < 0.85 * room and before.std() > room / 10
        )

    def _is_at_edge(self, code: str) -> bool:
        """Tell whether a code is only ever the first or the last of a run's several events."""
        runs = [sequence for _, sequence in self.runs if code in sequence]
        return all(len(sequence) > 4 and code not in sequence[1:-1] for sequence in runs)

    def _gaps(self, codes: Collection[str], among: Collection[str] = ()) -> tuple[Array, Array]:
        """Return the seconds from the codes' events to the event before, and to the one after."""
        gaps: tuple[list[float], list[float]] = [], []
        for times, sequence in self.runs:
            is_own = np.isin(sequence, list(codes))
            is_near = np.isin(sequence, list(among), invert=not among)
            own, near = times[is_own], times[is_near]
            # Among chosen codes, a simultaneous event counts. Otherwise it is looked past.
            if among:
                earlier = np.flatnonzero(is_own[is_near]) - 1
                later = earlier + 2
            else:
                earlier = np.searchsorted(near, own - _SAME_MOMENT_S) - 1
                later = np.searchsorted(near, own + _SAME_MOMENT_S)
            gaps[0].extend((own - near[earlier])[earlier >= 0])
            gaps[1].extend(near[later[later < len(near)]] - own[later < len(near)])
        return np.array(gaps[0]), np.array(gaps[1])

    def _lasts(self, codes: Collection[str]) -> float:
        _, gaps = self._gaps(codes)
        return round(float(np.median(gaps)), 1) if len(gaps) else np.inf

    def _keeps_pace(self, codes: set[str], cues: set[str], among: Collection[str] = ()) -> bool:
        """Tell whether some codes have as much room before and after them as the cues may have."""
        usual_gaps = self._gaps(cues, cues if among else ())
        for own, usual in zip(self._gaps(codes, among), usual_gaps, strict=True):
            if len(own) and len(usual) > 2:
                shortest, longest = np.quantile(usual, 0.1, method="lower"), np.quantile(usual, 0.9)
                if not 0.8 * shortest <= np.quantile(own, 0.2) <= 1.25 * longest:
                    return False
        return True
