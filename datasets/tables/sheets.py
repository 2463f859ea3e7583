"""CSV files and Excel workbooks, as rows of the text that a spreadsheet shows."""

import re
import unicodedata
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bixel.datasets.errors import InputError
from bixel.datasets.tables.delimited import OF_CSV, parted
from bixel.datasets.tables.text import read_text

MAX_TEXT_BYTES = 1_000_000
MAX_WORKBOOK_BYTES = 20_000_000  # unpacked
MAX_CELLS = 200_000
MAX_ROWS = 5_000  # that are not blank

INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|[_*].')  # in a number format: quoted text, an escaped letter, padding
_RANGE = re.compile(rb"<(?:\w+:)?(?:mergeCell|hyperlink)\s[^<>]*?\bref=[\"']([A-Z0-9:]+)")


@dataclass(frozen=True)
class Row:
    number: int  # as a spreadsheet counts
    cells: dict[int, str]  # by column, from 0; none is blank
    struck: frozenset[int] = frozenset()  # the columns whose text is struck through


@dataclass(frozen=True)
class Sheet:
    title: str  # "" for a text file
    rows: list[Row]
    hidden: bool = False
    delimiter: str = ""  # of a text file
    ends_open: bool = False  # the text stops with no line end


def is_workbook(path: Path) -> bool:
    """The content, not the file's name, tells a workbook from text."""
    try:
        with path.open("rb") as file:
            start = file.read(4)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an old .xls workbook or has a password. Save it as .xlsx with none, or as CSV.")
    return start == b"PK\x03\x04"


def read_sheets(path: Path, times: int = 1, delimiters: str = OF_CSV) -> list[Sheet]:
    """The sheets that hold anything. The file may be so many `times` the limits above."""
    sheets = _workbook(path, times) if is_workbook(path) else [_delimited(path, times, delimiters)]
    if sum(len(sheet.rows) for sheet in sheets) > times * MAX_ROWS:
        raise _too_large(path, f"{times * MAX_ROWS:,} rows")
    return [sheet for sheet in sheets if sheet.rows]


def _too_large(path: Path, limit: str) -> InputError:
    return InputError(f"{path} is over the limit of {limit}. Copy the rows that you need to a new file.")


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text).translate(INVISIBLE).strip()


def _delimited(path: Path, times: int, delimiters: str) -> Sheet:
    text = read_text(path, times * MAX_TEXT_BYTES)
    records, delimiter, _ = parted(path, text, delimiters)
    cells = ({column: tidy for column, cell in enumerate(record) if (tidy := _tidy(cell))} for record in records)
    rows = [Row(number, row) for number, row in enumerate(cells, 1) if row]
    return Sheet("", rows, delimiter=delimiter, ends_open=bool(text.rpartition("\n")[2].strip()))


def _workbook(path: Path, times: int) -> list[Sheet]:
    from openpyxl import load_workbook

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of features that saving the file would lose
            _check_size(path, times)
            values, formulas = (load_workbook(file, data_only=only, keep_links=False) for only in (True, False))
            return [_worksheet(*pair) for pair in zip(values.worksheets, formulas.worksheets, strict=True)]
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error of its own for a damaged file
        raise InputError(f"{path} is damaged or is not an Excel workbook. Save it as .xlsx or as CSV.") from error


def _check_size(path: Path, times: int) -> None:
    from openpyxl.worksheet.cell_range import CellRange

    with zipfile.ZipFile(path) as archive:
        if sum(part.file_size for part in archive.infolist()) > times * MAX_WORKBOOK_BYTES:
            raise _too_large(path, f"{times * MAX_WORKBOOK_BYTES // 10**6} MB unpacked")
        cells = 0
        for xml in (archive.read(name) for name in archive.namelist() if "worksheets/" in name):
            ranges = [CellRange(ref.decode()).size for ref in _RANGE.findall(xml)]  # openpyxl makes each of their cells
            cells += len(re.findall(rb"<(?:\w+:)?c[\s>]", xml)) + sum(size["rows"] * size["columns"] for size in ranges)
    if cells > times * MAX_CELLS:
        raise _too_large(path, f"{times * MAX_CELLS:,} cells")


def _worksheet(values: Any, formulas: Any) -> Sheet:
    # iter_rows would visit all of the rectangle out to the furthest formatted cell.
    cells = {place: cell for place, cell in values._cells.items() if cell.value is not None}
    for place, cell in formulas._cells.items():
        # A formula that no spreadsheet has computed must not pass for a blank. An empty result has the type "str".
        if cell.data_type == "f" and place not in cells and values.cell(*place).data_type != "str":
            cells[place] = cell
    for merged in values.merged_cells.ranges:
        if (first := cells.get((merged.min_row, merged.min_col))) is not None:
            cells |= dict.fromkeys(merged.left, first)
    rows: dict[int, dict[int, str]] = {}
    for (number, column), cell in sorted(cells.items()):
        if text := _tidy(_shown(cell)):
            rows.setdefault(number, {})[column - 1] = text
    return Sheet(
        values.title,
        [Row(n, row, frozenset(c for c in row if cells[n, c + 1].font.strike)) for n, row in rows.items()],
        hidden=values.sheet_state != "visible",
    )


def _shown(cell: Any) -> str:
    """A number keeps all its digits, and the unit that its format adds: 0.3 as a percentage is "30%"."""
    if cell.data_type != "n":
        return str(getattr(cell.value, "text", cell.value))  # an array formula is an object
    layout = cell.number_format.split(";")[0]
    words = "".join(quoted + escaped for quoted, escaped in _LITERAL.findall(layout))
    number = f"{100 * cell.value:.12g}%" if "%" in _LITERAL.sub("", layout) else f"{cell.value:.12g}"
    signs = re.match(r"[\s<>=≤≥]*", words)
    before = signs[0] if signs else ""
    return f"{before}{number} {words.removeprefix(before)}"
