"""Tables of numbers in a text file: finding what parts their cells, and reading their columns."""

import csv
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from bixel.datasets.errors import InputError
from bixel.datasets.grid import Floats
from bixel.datasets.numerals import Readings, chosen, column_readings, decimal_mark, doubt, is_ambiguous, readings
from bixel.datasets.sheets import INVISIBLE, declared_delimiter

DELIMITERS = (";", "\t", "|", ", ", ",", " ")  # the first wins a tie: commas and spaces may be part of a number
_SAMPLE = 100


class Record(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == ", ":
        line, delimiter = re.sub(", | ,", "\x1f", line), "\x1f"
    elif delimiter == " ":
        line = line.replace("\t", " ").strip()
    if '"' not in line and delimiter != " ":
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except (csv.Error, ValueError):
        return [line]


def count_numbers(cells: Sequence[str]) -> int:
    return sum(bool(readings(cell)) for cell in cells)


def records_of(text: str, columns: int) -> tuple[list[Record], str]:
    """The lines that hold more than a # comment, and the delimiter that gives most of them `columns` numbers."""
    delimiter, body = declared_delimiter(text if text.isascii() else text.translate(INVISIBLE))
    lines = [re.split(r"#(?![A-Z/0]+[!?]|N/A)", line)[0] if "#" in line else line for line in body.split("\n")]
    filled = [(n, line) for n, line in enumerate(lines, 2 if delimiter else 1) if line.strip(' \t,;|"')]
    sample = [line for _, line in filled[:: len(filled) // _SAMPLE + 1]]

    def fit(mark: str) -> tuple[int, bool]:
        # ",5" and "5," are likelier two cells, one of them empty, than a number with a decimal comma.
        rows = ([cell for cell in split(line, mark) if cell == cell.strip(",")] for line in sample)
        found = sum(min(count_numbers(row), columns) for row in rows)
        return found, not found and any(mark in line for line in sample[-1:])

    delimiter = delimiter or max(DELIMITERS, key=fit)
    return [Record(number, split(line, delimiter)) for number, line in filled], delimiter


def cells_of(path: Path, records: Sequence[Record], column: int, name: str) -> list[Readings]:
    """One column, which must have a number in every record."""
    known = {text: readings(text) for text in {record.cell(column) for record in records}}
    for record in records:
        if not known[text := record.cell(column)]:
            found = f"{text[:40]!r} in place of" if text else "nothing for"
            raise InputError(f"Line {record.line} of {path} has {found} {name}. Correct it, or copy the file again.")
    return [known[record.cell(column)] for record in records]


def values_of(
    path: Path,
    records: Sequence[Record],
    column: int,
    name: str,
    possible: Callable[[Floats], bool],
    mark: str | None = None,
) -> Floats:
    """A column's numbers. What is `possible` settles a cell like 1,250; then the column's decimal mark; then `mark`."""
    cells = cells_of(path, records, column, name)
    options = column_readings(cells)
    fitting = {key: values for key, values in options.items() if possible(values)}
    if (values := chosen(fitting or options, decimal_mark(cells), mark)) is None:
        record = next(record for record, cell in zip(records, cells, strict=True) if is_ambiguous(cell))
        raise InputError(f"Line {record.line} of {path}: {doubt(record.cell(column))}")
    return values
