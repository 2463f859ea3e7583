"""Short files, in which a detector of encodings has least to go on."""

from contextlib import nullcontext

import pytest

from bixel.datasets.errors import InputError, InputWarning
from bixel.datasets.tables.text import read_text, squeezed

pytestmark = pytest.mark.filterwarnings("error::bixel.datasets.errors.InputWarning")

WESTERN = ["# 5 µm, 90°\nlike = 'agility'\n", "HU;Dichte (g/cm³)\n0;1\n", "Œil;Dmax<5 Gy\nMoelle épinière;Dmax<4 Gy\n"]
BEYOND = ["HU;Densité\n−1000;1,18\n-2000;2,16\n", "Hjärta,Dmax ≤ 45 Gy\n", "脊髄,Dmax < 45 Gy\n"]
UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [*((text, name) for text in WESTERN + BEYOND for name in UNICODE), *((text, "cp1252") for text in WESTERN)],
)
def test_the_text_that_was_saved_comes_back(tmp_path, text, encoding):
    (path := tmp_path / "a").write_text(text, encoding=encoding, newline="\r\n")
    with pytest.warns(InputWarning, match="Windows-1252") if encoding == "cp1252" else nullcontext():
        assert read_text(path) == text


def test_binary_data_is_refused(tmp_path):
    (path := tmp_path / "a").write_bytes(bytes(range(255)))
    with pytest.raises(InputError, match="not a text file"):
        read_text(path)


def test_a_name_is_the_same_as_macos_stores_it():
    assert squeezed("Ru\u0308cken\xa0Mark") == squeezed("rücken_mark")
