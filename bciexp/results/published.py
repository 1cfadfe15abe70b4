"""A paper's published figures, to show beside the measured ones."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field

from bciexp.results.entries import tested_dataset
from bciexp.settings import check_fields


@dataclass(frozen=True, kw_only=True)
class Published:
    """The ``published`` section of an experiment.

    Parameters
    ----------
    dataset : the paper's own. On any other, and on a stand-in, the figures are not shown.
    evaluation : if given, they are shown under this one only
    figures : for each pipeline, numbers or texts by name. ``classes`` ties them to one pair, or
        with ``best`` to the one that scores highest here.
    note : why the measured figures may differ
    """

    dataset: str
    evaluation: str | None = None
    figures: Annotated[
        dict[str, dict[str, float | str]],
        Field(description="a mapping such as {csp_lda: {accuracy: 0.7}}"),
    ]
    note: str = ""

    def __post_init__(self) -> None:
        check_fields(self)


def published_columns(
    about: Mapping[str, Any], row: Mapping[str, Any], is_best: bool
) -> dict[str, Any]:
    """The ``published_*`` cells of a row of the summary, which may be its pipeline's best."""
    experiment = about["experiment"]
    if (
        not (published := experiment.get("published"))
        or about["simulated"]
        or experiment["shuffle_labels"]
    ):
        return {}
    if published["dataset"].lower() != tested_dataset(experiment)["name"].lower():
        return {}
    if published["evaluation"] not in (None, experiment["evaluation"]["name"]):
        return {}
    figures = dict(published["figures"].get(row["pipeline"], {}))
    if figures.pop("classes", None) not in (None, row.get("classes"), "best" if is_best else None):
        return {}
    return {f"published_{name}": value for name, value in figures.items()}
