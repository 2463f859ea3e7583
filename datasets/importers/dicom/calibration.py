"""A user's table from CT numbers to electron density."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError, InputWarning
from bixel.datasets.tables.delimited import OF_NUMBERS
from bixel.datasets.tables.numerals import decimal_mark, readings
from bixel.datasets.tables.records import Record, cells_of, count_numbers, records_of, values_of
from bixel.datasets.tables.sheets import MAX_TEXT_BYTES, is_workbook, read_sheets
from bixel.datasets.tables.text import read_text

DensityTable = str | os.PathLike[str] | Sequence[Sequence[float]]  # a text file or a workbook, or (HU, density) rows

MAX_DENSITY = 25.0  # above any metal's
HU_RANGE = (-5_000, 70_000)  # wider than any scanner's
AIR_HU, BONE_HU = -900, 800  # a whole table reaches both
FORM = "Give two columns, HU and electron density relative to water, in two rows or more."

_HU = re.compile(r"\bhus?\b|hounsfield|\bct\b|\bct(n|val|wert|zahl)|\buh\b")
_DENSITY = re.compile(r"dens|dichte|\brho|ρ|\br?ed\b|ele[ck]tron")
_ELECTRON = re.compile(r"[eé]le[ck]tron|\br?ed\b|(rho|ρ) ?e\b|\be dens")
_MASS = re.compile(r"mass|physi|\bk?g ?(c?m|cc)")
_OTHER_QUANTITY = re.compile(r"stopping|\b(spr|rsp|rlsp|wepl)\b")
_TOTAL = re.compile(r"(total|sum|summe|average):?", re.IGNORECASE)
_SPREAD = re.compile(r"\b(sd|std|stdev|sigma|dev|deviation|error|uncertainty|tolerance|min|max)\b|±")


def checked_table(table: DensityTable, told: list[str] | None = None) -> Floats:
    """The rows, by rising HU. What is usable but doubtful is added to `told`, or else raised as a warning."""
    notes: list[str] = []
    given = _read(Path(table).expanduser(), notes) if isinstance(table, str | os.PathLike) else table
    try:
        rows = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"The density table is not a table of numbers. {FORM}") from None
    if rows.ndim != 2 or rows.shape[1] != 2 or len(rows) < 2 or not np.isfinite(rows).all():
        raise InputError(f"The density table is not a table of numbers. {FORM}")
    rows = np.unique(rows, axis=0)
    if rows[:, 1].min() < 0 or rows[:, 1].max() > MAX_DENSITY:
        raise InputError(f"The density table has densities from {rows[:, 1].min():g} to {rows[:, 1].max():g}. {FORM}")
    if len(twice := rows[1:, 0][np.diff(rows[:, 0]) == 0]):
        raise InputError(f"The density table gives {twice[0]:g} HU two densities. Keep one.")
    if not 0.8 < (water := np.interp(0, *rows.T)) < 1.2:
        raise InputError(f"The density table gives water, 0 HU, the density {water:.3g}. Its HU must put air at −1000.")
    for note in notes + _doubts(rows):
        if told is None:
            warnings.warn(note, InputWarning, stacklevel=2)
        else:  # a report repeats it, and a path may hold the patient's name
            told.append(note.replace(str(table), "The density table"))
    return rows


def _doubts(rows: Floats) -> list[str]:
    notes = []
    if rows[0, 0] > AIR_HU and rows[0, 1] > 0.1:
        notes.append(f"The density table begins at {rows[0, 0]:g} HU, so air gets the density {rows[0, 1]:g}.")
    if rows[-1, 0] < BONE_HU:
        notes.append(
            f"The density table ends at {rows[-1, 0]:g} HU, so all bone gets the density {rows[-1, 1]:g}. Check that "
            "it is not cut short."
        )
    if len(falls := np.flatnonzero(np.diff(rows[:, 1]) < -0.05)):
        (low, before), (high, after) = rows[falls[0] : falls[0] + 2]
        notes.append(f"The density table falls from {before:g} at {low:g} HU to {after:g} at {high:g} HU. Check it.")
    return notes


def _read(path: Path, notes: list[str]) -> Floats:
    records, delimiter, ends_open = _records(path)
    above, data = _parted(path, records, notes)
    headings = _headings(above, data, delimiter)
    hu, density = _columns(path, data, headings)
    label = headings.get(density) or " ".join(_words(cell) for record in above[-1:] for cell in record.cells)
    cells = [cells_of(path, data, hu, "a CT number"), cells_of(path, data, density, "a density")]
    mark = decimal_mark([*cells[0], *cells[1]])
    # In kg/m³, water reads about 1000.
    scale = 1000 if re.search(r"\bkg", label) and any(max(cell.values()) > 500 for cell in cells[1]) else 1

    def possible_densities(values: Floats) -> bool:
        return bool(scale / 2 <= values.max() <= scale * MAX_DENSITY)

    densities = values_of(path, data, density, "a density", possible_densities, mark) / scale

    def possible_hu(values: Floats) -> bool:
        unlike_water = (np.abs(values) < 70) & (np.abs(densities - 1) > 0.25)
        like_water = (np.abs(values) >= 1000) & (np.abs(densities - 1) < 0.1)
        return not (unlike_water | like_water | (values < HU_RANGE[0]) | (values > HU_RANGE[1])).any()

    if not _ELECTRON.search(label) and (_MASS.search(label) or _OTHER_QUANTITY.search(label)):
        notes.append(
            f"{path} gives {'mass density' if _MASS.search(label) else 'stopping power'}, which is used as if it were "
            "electron density relative to water. They differ by several percent in bone, and more in metal: add a "
            "column headed 'Relative electron density'."
        )
    last = len(data[-1].cells) - 1
    if ends_open and data[-1] is records[-1] and last in (hu, density) and _looks_cut(data, last):
        notes.append(f"{path} stops at {data[-1].cells[-1]!r} with no line end. Check that it is not cut short.")
    return np.column_stack([values_of(path, data, hu, "a CT number", possible_hu, mark), densities])


def _records(path: Path) -> tuple[list[Record], str, bool]:
    """The file's rows, its delimiter, and whether it stops inside a line."""
    if is_workbook(path):
        tables = [
            [Record(row.number, [row.cells.get(c, "") for c in range(min(max(row.cells) + 1, 256))]) for row in s.rows]
            for s in read_sheets(path)
            if not s.hidden and sum(count_numbers(list(row.cells.values())) > 1 for row in s.rows) > 1
        ]
        if len(tables) != 1:
            raise InputError(f"{path} has {len(tables)} visible worksheets with a table of numbers. Keep one. {FORM}")
        return tables[0], "", False
    text = read_text(path, MAX_TEXT_BYTES)
    records, delimiter = records_of(path, text, OF_NUMBERS)
    return records, delimiter, not text.endswith("\n")


def _words(cell: str) -> str:
    return re.sub(r"(?:_|[^\w±])+|(?<=[a-z])(?=[A-Z])", " ", cell).lower()


def _is_header(record: Record) -> bool:
    words = [_words(cell) for cell in record.cells]
    return len(words) > 1 and any(map(_HU.search, words)) and not count_numbers(record.cells)


def _parted(path: Path, records: list[Record], notes: list[str]) -> tuple[list[Record], list[Record]]:
    """The titles and headings, and the rows of the table. Text below it is passed over."""
    records = [record for record in records if not any(map(_TOTAL.fullmatch, record.cells))]
    rows = [place for place, record in enumerate(records) if count_numbers(record.cells) > 1]
    if len(rows) < 2:
        raise InputError(f"{path} has fewer than two lines of two numbers. {FORM}")
    # Details of the scan, above the headings, may hold numbers too.
    titles = next((place for place in reversed(range(rows[1])) if _is_header(records[place])), -1)
    start = next(place for place in rows if place > titles)
    for record in records[titles + 1 : start]:
        if count_numbers(record.cells[:1]) or (titles >= 0 and count_numbers(record.cells)):
            notes.append(f"Line {record.line} of {path} is not two numbers, and is not read.")
    for record in records[rows[-1] + 1 :]:
        if count_numbers(record.cells[:1]):
            raise InputError(f"Line {record.line} of {path} is not two numbers. Is the file cut short? {FORM}")
        if re.search(r"\d", "".join(record.cells)):
            notes.append(f"Line {record.line} of {path} is not two numbers, and is not read.")
    header = records[titles].cells if titles >= 0 else None
    return records[:start], [record for record in records[start : rows[-1] + 1] if record.cells != header]


def _headings(above: list[Record], data: list[Record], delimiter: str) -> dict[int, str]:
    """Each column's name, with the row of units below it."""
    header = next((place for place in reversed(range(len(above))) if _is_header(above[place])), None)
    if header is None or (delimiter == " " and len(above[header].cells) != len(data[0].cells)):
        return {}
    if header and _is_header(above[header - 1]) and not any(_DENSITY.search(_words(c)) for c in above[header].cells):
        header -= 1  # that was the row of units
    rows = above[header:]
    return {c: " ".join(_words(row.cell(c)) for row in rows).strip() for c in range(len(rows[0].cells))}


def _columns(path: Path, data: list[Record], headings: dict[int, str]) -> tuple[int, int]:
    """The columns of HU and of density: by their names, or where only two hold numbers, by their values."""
    numeric = sorted({column for record in data for column, cell in enumerate(record.cells) if readings(cell)})
    named = {column: words for column, words in headings.items() if words and not _SPREAD.search(words)}
    hu = [c for c in numeric if _HU.search(named.get(c, "")) and not _DENSITY.search(named[c])]
    densities = [c for c in numeric if _DENSITY.search(named.get(c, ""))]
    densities = [c for c in densities if _ELECTRON.search(named[c])] or densities
    densities = [c for c in densities if not _MASS.search(named[c])] or densities
    densities = [c for c in densities if re.search(r"\brel|\bred\b", named[c])] or densities
    if len(numeric) == 2:
        least = {c: min(v for record in data for v in readings(record.cell(c)).values()) for c in numeric}
        first, second = sorted(numeric, key=lambda column: (column not in hu, least[column]))
        return first, second
    # An unquoted 1,250 or 0,29 is two cells, and shifts the rest of its row.
    spilt = [r for r in data if count_numbers(r.cells[len(headings) or len(data[0].cells) :])]
    if spilt:
        raise InputError(
            f"Line {spilt[0].line} of {path} has more numbers than the table has columns. If a comma is part of a "
            "number, put the number in quotation marks."
        )
    if len(hu) != 1 or len(densities) != 1:
        raise InputError(
            f"{path} has {len(numeric)} columns of numbers, and its headings do not tell which two to use. Head just "
            "one of them 'HU', and one 'Relative electron density'."
        )
    return hu[0], densities[0]


def _looks_cut(data: list[Record], column: int) -> bool:
    """Whether the column's last number has fewer decimals than those above it lead one to expect."""
    *others, last = [len(re.sub(r"^[^.,]*[.,]?", "", record.cell(column))) for record in data]
    return bool(others) and (last == 0 < others[-1] or last < min(others))
