"""What a step says of itself, as plain data.

Reports are written from stored records, where a user's class may not be importable. So the record
keeps a `StepDescription` of each step that a user wrote. Built-in steps are asked again by name.
"""

from dataclasses import dataclass, field
from typing import Any, Literal

Extent = tuple[float | None, float | None] | Literal["searched"] | None
"""A band in Hz or a window in seconds. An end of None is open, and None alone sets no limit."""


@dataclass(frozen=True)
class StepDescription:
    """One step with its settings, as the methods, the citations and the verdict need it.

    Attributes
    ----------
    phrase : its part of the methods paragraph, with settings' names in braces
    words : the words that the phrase uses in place of some values of those settings
    defaults : the settings that it has unless a pipeline gives others
    citations : the sources of its method
    is_network : whether it is a neural network
    band : the frequencies that it lets through
    default_band : the frequencies that it reads if neither it nor the pipeline has a band
    window : the part of each trial that it keeps
    """

    phrase: str
    words: dict[str, str] = field(default_factory=dict)
    defaults: dict[str, Any] = field(default_factory=dict)
    citations: tuple[str, ...] = ()
    is_network: bool = False
    band: Extent = None
    default_band: Extent = None
    window: Extent = None
