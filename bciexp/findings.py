"""Warnings and remarks about the data, the design or a result, which do not stop a command."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

Level = Literal["warning", "remark"]
_log = logging.getLogger("bciexp")


@dataclass(frozen=True)
class Finding:
    """One thing that a user should know.

    Attributes
    ----------
    kind : a short name, such as ``flat_channel``. Code selects findings by it, never by their text.
    text : the sentence for the user, with advice if there is any
    level : a ``warning`` may need the user's action. A ``remark`` only reports what bciexp did.
    place : what it concerns, most general first, such as ``(dataset, subject, file)``
    """

    kind: str
    text: str
    level: Level = "warning"
    place: tuple[str, ...] = ()

    def __str__(self) -> str:
        return ": ".join([*self.place, self.text])

    def at(self, *place: str) -> Self:
        """Return a copy with more general items, such as a dataset's name, before its place."""
        return replace(self, place=(*place, *self.place))


def lines(findings: Iterable[Finding], level: Level) -> list[str]:
    """Return the findings of one level as text, in their order and without repeats."""
    return list(dict.fromkeys(str(finding) for finding in findings if finding.level == level))


def log_findings(findings: Iterable[Finding]) -> None:
    """Log the remarks, and then the warnings."""
    findings = list(findings)
    for line in lines(findings, "remark"):
        _log.info(line)
    for line in lines(findings, "warning"):
        _log.warning(line)


def across_datasets(findings: Mapping[str, Sequence[Finding]]) -> list[Finding]:
    """Merge findings, given by dataset name, and prefix each one's place with that name.

    A finding that all datasets share is returned once, without a prefix.
    """
    common = set.intersection(*map(set, findings.values()))
    placed = (
        finding if finding in common else finding.at(name)
        for name, dataset_findings in findings.items()
        for finding in dataset_findings
    )
    return list(dict.fromkeys(placed))
