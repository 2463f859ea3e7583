"""Tables of numbers in a text file, and the values of their columns."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.datasets.tables.delimited import parted
from bixel.datasets.tables.numerals import (
    Readings,
    chosen,
    column_readings,
    decimal_mark,
    doubt,
    is_ambiguous,
    readings,
)
from bixel.datasets.tables.sheets import INVISIBLE

_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A).*")  # but not a spreadsheet's error, such as #DIV/0!


class Record(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def count_numbers(cells: Sequence[str]) -> int:
    return sum(bool(readings(cell)) for cell in cells)


def records_of(path: Path, text: str, delimiters: str) -> tuple[list[Record], str]:
    """The lines that hold more than a # comment, and which of the delimiters parts them."""
    text = _COMMENT.sub("", text if text.isascii() else text.translate(INVISIBLE))
    rows, delimiter, first_line = parted(path, text, delimiters)
    records = (Record(line, [cell.strip() for cell in row]) for line, row in enumerate(rows, first_line))
    return [record for record in records if any(cell.strip(",;|") for cell in record.cells)], delimiter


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
