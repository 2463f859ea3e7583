"""A sheet, cut into tables of numbers with the headings and the notes above each."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from bixel.datasets.errors import InputError
from bixel.datasets.tables.sheets import Row, Sheet
from bixel.pipeline.commissioning.labels import is_missing, is_sides, label_of, quantity

_HEADING_ROWS = 4
_MOST_RATIO = 3.0  # no tissue ratio is larger, and no table's widest field is smaller, even in cm
_OF_HEADINGS = {"kind", "field_unit", "depth_unit"}  # a line with other facts is a note


@dataclass(frozen=True)
class Block:
    notes: list[str]  # since the table before
    headings: dict[int, list[str]]  # by column, from the bottom up
    rows: list[Row]


def blocks_of(sheet: Sheet, source: str) -> Iterator[Block]:
    rows, at, above = _tidied(sheet), 0, list[Row]()
    headings: dict[int, list[str]] = {}
    while at < len(rows):
        if not _starts_data(rows[at], rows[at + 1] if at + 1 < len(rows) else None, above):
            above.append(rows[at])
            at += 1
            continue
        data, numeric = list[Row](), set[int]()
        while at < len(rows) and _goes_on(rows[at], numeric, source):
            numeric |= _values(rows[at])
            data.append(rows[at])
            at += 1
        notes, own = _split(above, data)
        headings, above = own or headings, []  # tables below each other may share their headings
        yield Block(notes, headings, data)


def _tidied(sheet: Sheet) -> list[Row]:
    rows: list[Row] = []
    for row in map(_rejoined, sheet.rows) if sheet.delimiter == " " else sheet.rows:
        cells = {at: cell for at, cell in row.cells.items() if at not in row.struck}
        if _values(row):
            if re.fullmatch(r"(?i)(total|sum|mean|average)\W*", _first(row)):
                continue
            cells = {at: cell for at, cell in cells.items() if not is_missing(cell)}
        if rows and len(cells) > 2 and _are_factors_across(rows[-1], row):
            above = rows.pop().cells
            rows += [Row(row.number, {0: above[at], 1: cell}) for at, cell in cells.items() if at in above]
        elif cells:
            rows.append(Row(row.number, cells))
    return rows


def _rejoined(row: Row) -> Row:
    """Where spaces part the columns, they have also parted the words of a note, and a heading from its unit."""
    text = " ".join(row.cells.values())
    if label_of(text).facts.keys() - _OF_HEADINGS:
        return Row(row.number, {0: text})
    cells = re.split(r" (?![(\[]|[mc]m\b|size|factor)", text.lstrip("# "))
    return Row(row.number, {at: cell for at, cell in enumerate(cells) if cell})


def _first(row: Row) -> str:
    return row.cells[min(row.cells)]


def _are_factors_across(fields: Row, factors: Row) -> bool:
    return (
        not quantity(_first(factors))[0]
        and label_of(_first(factors)).facts.get("kind") == "output factors"
        and label_of(_first(fields)).role == "field"
        and len(_values(factors)) == len(factors.cells) - 1
        and all(quantity(cell)[0] or is_sides(cell) for cell in list(fields.cells.values())[1:])
    )


def _values(row: Row) -> set[int]:
    """The columns with numbers, and beside those, with field sizes."""
    numbers = {at for at, cell in row.cells.items() if quantity(cell)[0]}
    return numbers and numbers | {at for at, cell in row.cells.items() if at not in numbers and is_sides(cell)}


def _starts_data(row: Row, below: Row | None, above: list[Row]) -> bool:
    """Numbers may be headings too: after a label, beside an empty corner, or with no corner at all."""
    values, first = _values(row), min(row.cells)
    if len(values) < 2 or below is None:
        return False
    if first not in values:
        # A column of labels repeats itself, or is headed as one.
        heading = [label_of(cell).role for cell in above[-1].cells.values()] if above else []
        headed = "dose" in heading and heading[0] in ("label", "other", None) and len(heading) >= len(row.cells)
        return below.cells.get(first) == row.cells[first] or headed
    return first <= min(below.cells) and not _lacks_corner(row, below) and not _has_zero_corner(row, below)


def _has_zero_corner(row: Row, below: Row) -> bool:
    """As in matRad's tpr.dat, where a 0 fills the corner between field sizes across and depths down."""
    if quantity(_first(row))[0].get(".") != 0:
        return False
    sizes, ratios = ([min(quantity(c)[0].values(), default=0) for c in own.cells.values()][1:] for own in (row, below))
    rising = all(left < right for left, right in pairwise(sizes))
    return rising and len(sizes) == len(ratios) > 0 and 0 < max(ratios) < _MOST_RATIO < sizes[-1]


def _lacks_corner(row: Row, below: Row) -> bool:
    """As in Eclipse's tables of output factors, whose first size is the same across and down."""
    if not (len(row.cells) + 1 == len(below.cells) == len(_values(below)) and _first(row) == _first(below)):
        return False
    sizes = [min(quantity(cell)[0].values(), default=0) for cell in row.cells.values()]
    return len(sizes) > 2 and all(0 < left < right for left, right in pairwise(sizes))


def _goes_on(row: Row, numeric: set[int], source: str) -> bool:
    values = _values(row)
    if not values or (len(row.cells) == 1 and quantity(_first(row))[1]):
        return False
    if not (texts := sorted(numeric.intersection(row.cells) - values)):
        return True
    if min(numeric) in values or (row.cells[texts[0]][0].isdigit() and len(texts) == 1):
        raise InputError(f"{source}, row {row.number}: {row.cells[texts[0]]!r} is not a number. Correct or clear it.")
    return False


def _is_setting(row: Row) -> bool:
    """Such as SSD | 100 | cm, or Field | 10x10 | Depth | 5."""
    values = sum(bool(quantity(cell)[0]) or is_sides(cell) for cell in row.cells.values())
    named = not (quantity(_first(row))[0] or is_sides(_first(row)))
    return named and (values == 1 or 0 < values < len(row.cells) - 1)


def _split(above: list[Row], data: list[Row]) -> tuple[list[str], dict[int, list[str]]]:
    """The notes, and the headings."""
    columns = sorted({at for row in data for at in row.cells})
    notes, upper = list[str](), list[Row]()
    for count, row in enumerate(reversed(above)):
        label = label_of(_first(row))
        if len(row.cells) == 1:
            heads = not count and label.role not in (None, "dose") and "depth" not in label.facts
        else:
            heads = count < _HEADING_ROWS and not (upper and _is_setting(row))
        if heads:
            upper.append(row)
        else:
            notes.insert(0, " ".join(row.cells.values()))
    headings: dict[int, list[str]] = {}
    for count, row in enumerate(upper):
        cells, first = dict(row.cells), min(row.cells)
        if _lacks_corner(row, data[0]):
            cells = {at + 1: cell for at, cell in cells.items()}
        elif _has_zero_corner(row, data[0]):
            del cells[first]
        elif label_of(cells[first]).role in ("field", "depth", "ssd") and any(
            label_of(text).role for text in headings.get(first, ())
        ):  # a row's name, above its column's own heading
            name = cells.pop(first)
            cells = {at: f"{name} {cell}" for at, cell in cells.items()}
        for at in columns:
            # A cell in an upper row may be merged with those on its right.
            if (own := max((left for left in cells if left == at or (count and left < at)), default=None)) is not None:
                headings.setdefault(at, []).append(cells[own])
    return notes, headings
