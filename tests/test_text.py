"""Short files in which one letter decides the encoding."""

from itertools import product

import pytest

from bciexp import BciexpError
from bciexp.text import decode

FILES = [
    "unit: {0}\n",
    "onset;label\r\n1,5;{0}\r\n2;x\r\n",
    "name\ttype\tunits\nC3\tEEG\t{0}\nC4\tEEG\t{0}\n",
    "time,C3,label\n" + "0.1,2.5,\n" * 900 + "0.2,3.5,{0}\n" + "0.3,2.5,\n" * 900,
]
WESTERN = ["x", "µV", "é", "Füße", "ÄÖÜ", "°C", "±", "²", "€", "–"]
OTHER = ["μV", "Ω", "−1", "ő", "левая", "左手"]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_one_letter_decides(encoding):
    words = WESTERN if encoding == "cp1252" else WESTERN + OTHER
    for file, word in product(FILES, words):
        assert decode(file.format(word).encode(encoding), "a.csv") == file.format(word)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le", "utf-32"])
def test_the_zero_bytes_that_a_crash_leaves_do_not_change_the_reading(encoding):
    for n_rows, word, n_zeros in product([2, 50, 5000], ["x", "µV", "Füße"], [1, 2, 3, 64, 4097]):
        text = "time,C3,label\r\n" + f"0.1,2.5,{word}\r\n" * n_rows
        content = (text + "\0" * n_zeros).encode(encoding)
        assert decode(content, "a.csv").rstrip("\0") == text


def test_another_code_page_is_refused_where_that_can_be_seen():
    with pytest.raises(BciexpError, match=r"a\.csv is not text in a known encoding"):
        decode("onset,label\n1,左手\n2,x\n".encode("shift_jis"), "a.csv")
