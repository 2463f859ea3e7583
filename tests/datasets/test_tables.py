"""Numbers as spreadsheets save them, and the density table."""

import pytest
from openpyxl import Workbook

from bixel.datasets.errors import InputError, InputWarning
from bixel.datasets.importers.dicom.calibration import checked_table
from bixel.datasets.tables.numerals import readings

pytestmark = pytest.mark.filterwarnings("error::bixel.datasets.errors.InputWarning")

CURVE = [[-1000, 0.002], [-480, 0.5], [0, 1], [1340, 1.725], [12000, 6.75]]
PLAIN = "HU,Density\n-1000,0.002\n-480,0.5\n0,1\n1340,1.725\n12000,6.75\n"


@pytest.fixture
def read(tmp_path):
    def rows(text):
        (tmp_path / "table").write_text(text, encoding="utf-8")
        return checked_table(tmp_path / "table").tolist()

    return rows


@pytest.mark.parametrize(
    ("texts", "values"),
    [
        (["1,234.5", "1.234,5", "1 234,5", "1\u202f234.5", "1’234.5", "1,2345E+03", "１２３４.５"], {1234.5}),
        (["−1024", "(1024)", "1024-", "-1\xa0024", "'-1024"], {-1024}),
        (["1,250", "1.250"], {1.25, 1250}),
        (["0,250", ",25"], {0.25}),
        (["", "nan", "1e999", "1_0", "1,2,3", "1.2.3", "12 5", "10³", "-", "()"], set()),
    ],
)
def test_what_a_text_may_stand_for(texts, values):
    assert [set(readings(text).values()) for text in texts] == [values] * len(texts)


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.strip(),
        "Plug,HU,RED\n" + "".join(f"P,{hu},{density}\n" for hu, density in CURVE) + "Total,11860,9.977\n",
        f"```\n{PLAIN}```\n",
        f"kVp,120,mAs,200\n\n{PLAIN}",
        'HU,Density\n"-1,000",0.002\n-480,0.5\n0,1\n"1,340",1.725\n"12,000",6.75\n',
        "-1.000;0,002\n-480;0,5\n0;1\n1.340;1,725\n12.000;6,75\n",
        "-1000.000\t0.002\n-480.000\t0.500\n0.000\t1.000\n1340.000\t1.725\n12000.000\t6.750\n",
        "CT number  Electron density\n-1,000  0.002\n-480  0.5\n0  1\n1,340  1.725\n12,000  6.75\n",
        "-1 000; 0,002\n-480; 0,5\n0; 1\n1 340; 1,725\n12 000; 6,75\n",
        "  -1000   0,002 \n   -480   0,5\n      0   1\n   1340   1,725\n  12000   6,75\n",
        PLAIN.replace(",", ", "),
        PLAIN.replace(",", " | "),
        "".join(f"{density},{hu}\n" for hu, density in CURVE),
        "No,Plug,Density,Rel. electron density,Mean HU,HU SD\n,,g/cm³,,HU,HU\n"
        + "".join(f"{n},P{n},{density * 1.1},{density},{hu},12\n" for n, (hu, density) in enumerate(CURVE)),
    ],
)
def test_every_way_of_saving_gives_the_same_curve(read, text):
    assert read(text) == CURVE


def test_a_workbook_gives_the_same_curve(tmp_path):
    book = Workbook()
    for row in [["Scanner 1"], [None, "RED", "HU"], *([None, density, hu] for hu, density in CURVE)]:
        book.active.append(row)
    book.save(tmp_path / "table.xlsx")
    assert checked_table(tmp_path / "table.xlsx").tolist() == CURVE


@pytest.mark.parametrize(
    ("text", "words", "last"),
    [
        (PLAIN.replace("Density", "Density (g/cm³)"), "mass density", 6.75),
        ('HU,kg/m3\n-1000,1\n0,"1,000"\n1340,"1,820"\n', "mass density", 1.82),
        (PLAIN[:-4], "cut short", 6),
        (PLAIN[: PLAIN.index("1340")], "cut short", 1),
        (PLAIN.replace("0.002", "n/a"), "Line 2|begins at -480", 6.75),
        (PLAIN.replace("6.75", "0.675"), "falls from 1.725", 0.675),
    ],
)
def test_a_doubtful_table_is_noted(read, text, words, last):
    with pytest.warns(InputWarning, match=words):
        assert read(text)[-1][1] == last


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PLAIN.replace("1340", "1,340"), "Line 5 .* more numbers"),
        (PLAIN.replace("0.5", "#N/A"), "Line 3 .* '#N/A' in place of a density"),
        (PLAIN[:-6], "Line 6 .* cut short"),
        ("HU 80 kV,HU 120 kV,RED\n-1000,-1000,0\n0,0,1\n1800,1340,1.7\n", "which two"),
        ("-1000;0\n0;1\n1.500;1.2\n2000;1,9\n", r"Line 3 .* 1\.500 could be 1500 or 1\.5"),
    ],
)
def test_a_table_that_cannot_be_told_is_refused(read, text, words):
    with pytest.raises(InputError, match=words):
        read(text)
