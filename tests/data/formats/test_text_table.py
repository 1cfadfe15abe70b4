"""Separators and decimal marks."""

from pathlib import Path

import numpy as np
import pytest

from bciexp import BciexpError
from bciexp.data.archive import File
from bciexp.data.formats.text_table import read_matrix
from tests import headsets as h
from tests.headsets import NAMES, assert_read, read, save


@pytest.mark.parametrize("separator", [",", ";"])
def test_thousands_separators_in_signals_are_read_if_the_table_shows_them(separator):
    grouped = {n: [f"{v:,.0f}" for v in row] for n, row in h.columns(NAMES, offset=1000).items()}
    save("a.csv", h.plain(**grouped), sep=separator)
    np.testing.assert_array_equal(read()[0], 1000 + h.trials())
    save("a.csv", h.plain(**grouped).drop(columns="time"), sep=separator)
    with pytest.raises(BciexpError, match="whether its comma parts thousands or decimals"):
        read(sfreq=128)


def test_three_decimals_after_a_comma_are_decimals_beside_semicolons():
    table = h.plain(**h.columns(NAMES, offset=800.125)).drop(columns="time")
    save("a.csv", table, sep=";", decimal=",")
    np.testing.assert_array_equal(read(sfreq=128)[0], 800.125 + h.trials())


def test_decimal_commas_between_spaces():
    save("a.txt", h.plain(), sep=" ", decimal=",")
    assert_read()


def test_rows_of_unlike_length_with_spaces_in_their_dates():
    """Mind Monitor adds a cell to the rows that hold an event."""
    table = h.plain(time=h.dates(h.clock(128, h.UNIX)))
    rows = table.drop(columns="marker").to_csv(index=False, header=False).splitlines()
    cells = [f",{code}" if code else ",0" * (row % 4 == 0) for row, code in enumerate(h.pulses())]
    Path("a.csv").write_text("\n".join([",".join(table), *map(str.__add__, rows, cells)]))
    assert_read(events={1: "1", 2: "2"})


@pytest.mark.parametrize(
    "text",
    ["1.5 -2\n3 4", "1.5,-2\n3,4", "1,5;-2\n3;4", "1,5\t-2\n3\t4", "  1,5  -2\r\n  3  4\r\n"],
)
def test_a_matrix_with_any_separator(text):
    Path("a.txt").write_text(text)
    assert read_matrix(File(Path("a.txt"))).tolist() == [[1.5, -2], [3, 4]]


@pytest.mark.parametrize("marks", [",.", ".,", " ,", "'."])
def test_a_channel_with_marks_for_thousands_and_decimals_is_refused_and_not_dropped(marks):
    cells = [f"{value:,.2f}".translate(str.maketrans(",.", marks)) for value in 1500 + h.eeg()[1]]
    save("a.csv", h.plain(Cz=cells), sep=";")
    with pytest.raises(BciexpError, match="line 2: Cz"):
        read()
