"""A dataset's official split."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from bciexp.errors import SettingError
from bciexp.evaluation.splits import Evaluation, Split, groups_of


@dataclass(frozen=True, kw_only=True)
class Holdout(Evaluation):
    """Train on the dataset's training part, and test on another of its parts.

    Where the test subjects have training trials too, each subject is a fold of its own.

    Parameters
    ----------
    test : the part to test on; null for test if it has labels, and else validation
    """

    test: Literal["validation", "test"] | None = None

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        parts = set(table["part"])
        part = self.test or ("test" if "test" in parts else "validation")
        if parts == {""}:
            raise SettingError("this dataset has no official split. Choose another evaluation")
        if not {"train", part} <= parts:
            lacking = "train" if "train" not in parts else self.test or "test or validation"
            raise SettingError(
                f"these subjects have no labelled trial in the {lacking} part. Add its subjects "
                "and its label files, or choose another evaluation"
            )
        train, test = table[table["part"] == "train"], table[table["part"] == part]
        if not set(test["subject"]) & set(train["subject"]):
            yield Split(0, train.index.to_numpy(), test.index.to_numpy(), ("subject",))
            return
        for name, rows in groups_of(table, "subject"):
            sides = [rows.index[rows["part"] == own].to_numpy() for own in ("train", part)]
            if not all(map(len, sides)):
                raise SettingError(
                    f"{name} lacks labelled trials in the train or the {part} part. "
                    "Add its label file, or leave it out"
                )
            yield Split(0, sides[0], sides[1])
