"""Adapters from events as mappings to typed events."""  # SHIM

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from importlib import import_module
from typing import Any

from bciexp import progress_events as new

Event = Mapping[str, Any]
Listener = Callable[[Event], None]


def _search() -> Any:
    return import_module(".search_events", ".".join(["bciexp", "tuning"]))


def announce(kind: str, **facts: Any) -> None:
    if kind == "epoch":
        new.announce(new.EpochEnded(facts["epoch"], facts["epochs"], facts["values"]))
    elif kind == "study":
        new.announce(_search().StudyBegan(**facts))
    else:
        trial = _search().SearchTrial(**facts["found"])
        new.announce(_search().SearchTrialEnded(trial, facts["is_earlier"]))


def within(**facts: Any) -> AbstractContextManager[None]:
    if "trying" in facts:
        new.announce(_search().SearchTrialBegan(_search().SearchTrial(**facts.pop("trying"))))
    if "inner" in facts:
        facts["inner_fold"] = new.OneOf(facts.pop("inner"), facts.pop("n_inner"))
    if "vote" in facts:
        facts["vote"] = new.OneOf(*facts["vote"])
    if "aside" in facts:
        facts["is_inner_fit"] = facts.pop("aside")
    return new.within(**facts)


def as_mapping(event: Any) -> dict[str, Any]:
    context = event.context
    facts = {"kind": "", "aside": context.is_inner_fit, "vote": context.vote}
    if context.member:
        facts["member"] = context.member
    if context.inner_fold:
        facts["inner"], facts["n_inner"] = context.inner_fold
    if isinstance(event, new.EpochEnded):
        facts |= {"kind": "epoch", "epoch": event.epoch, "epochs": event.n_epochs}
        facts["values"] = event.values
    elif isinstance(event, _search().StudyBegan):
        facts |= {"kind": "study", "name": event.name, "begun": event.begun}
    elif isinstance(event, _search().SearchTrialEnded):
        facts |= {"kind": "trial", "found": vars(event.trial), "is_earlier": event.is_earlier}
    return facts


def heard_by(listener: Listener) -> AbstractContextManager[None]:
    return new.listening(lambda event: listener(as_mapping(event)))


def overheard_by(listener: Listener) -> AbstractContextManager[None]:
    return new.also_listening(lambda event: listener(as_mapping(event)))
