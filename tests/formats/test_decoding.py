"""A text file reads the same in every encoding, however short it is."""

import gzip
import random

import pytest

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.text.decoding import read_text

UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
TEMPLATES = (
    "seed: 1{}",
    "seed: 1\n# {}\n",
    "1\n{}\nH 0 0 0\n",
    "{} cell\n" + "  0.125  -1.500  2.0e-3\n" * 200,
)
WESTERN = ("", "Å", "é", "µ", "°", "50 meV/Å", "Å² ± 5 µm, 25 °C", "coding: latin-1 Å")


@pytest.fixture
def read(tmp_path):
    def write_and_read(content):
        (tmp_path / "file").write_bytes(content)
        return read_text(tmp_path / "file", 2**20)

    return write_and_read


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252", "latin-1"])
def test_western_text_comes_back_as_written(read, encoding):
    for text in (template.format(word) for template in TEMPLATES for word in WESTERN):
        assert read(text.encode(encoding)) == text
        # Three more characters change the parity of the length, and only an even one could be UTF-16.
        assert read(f"{text}1\u00a02".replace("\n", "\r\n").encode(encoding)) == f"{text}1 2"


@pytest.mark.parametrize("encoding", UNICODE)
def test_other_scripts_come_back_from_unicode(read, encoding):
    for word in ("水分子", "Молекула", "β→δ"):
        assert read((text := f"1\n{word}\nH 0 0 0\n").encode(encoding)) == text


@pytest.mark.parametrize(
    ("word", "encoding"), [("水、分子", "shift-jis"), ("Вода", "cp1251"), ("Å", "mac-roman")]
)
def test_a_comment_in_another_code_page_leaves_the_other_lines_alone(read, word, encoding):
    count, _, row = read(f"1\n{word}\nH 0 0 0".encode(encoding)).split("\n")
    assert (count, row) == ("1", "H 0 0 0")


def test_padding_and_packing_are_removed(read):
    assert read(b"") == ""
    assert read(b"seed: 1\n" + bytes(100)) == "seed: 1\n"
    assert read(gzip.compress("4 Å\r".encode("cp1252"))) == "4 Å\n"


@pytest.mark.parametrize(
    "content",
    [random.Random(0).randbytes(4096), b"1\n\nH 0\0\0 0 0\n", "seed: 12".encode("utf-16-le")[:-1]],
    ids=["binary", "zeros within", "cut within a character"],
)
def test_what_is_not_text_is_refused(read, content):
    with pytest.raises(InputError, match="is not a text file, or it is damaged"):
        read(content)
