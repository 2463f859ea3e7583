"""Scans and output factors from the tables in a CSV file or a workbook (docs/machines.md has the layouts)."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.datasets.tables.delimited import OF_NUMBERS
from bixel.datasets.tables.numerals import chosen, column_readings, decimal_mark, doubt, is_ambiguous
from bixel.datasets.tables.sheets import Row, Sheet, read_sheets
from bixel.pipeline.commissioning.blocks import Block, blocks_of
from bixel.pipeline.commissioning.labels import Facts, Role, is_sides, label_of, quantity, ssd_in_mm
from bixel.pipeline.commissioning.scans import Outputs, Scan, note, scans_through

_TIMES_LARGER = 20  # than a protocol sheet may be
_MM = {"mm": 1.0, "cm": 10.0}
_ACROSS: tuple[Role, ...] = ("x", "y", "position")
_DOWNWARD = ("depth dose", "tissue ratio")
_PLACES = ("depth", *_ACROSS)


@dataclass(frozen=True)
class _Column:
    at: int
    name: str
    role: Role | None
    unit: str
    facts: Facts
    bare: tuple[float, str] | None  # a heading that is only a length
    unusable: str


def read_tables(path: Path) -> Iterator[Scan | Outputs]:
    for sheet in read_sheets(path, _TIMES_LARGER, OF_NUMBERS):
        source = f"{path}, sheet {sheet.title!r}" if sheet.title else str(path)
        titles = [label_of(path.stem), label_of(sheet.title)]
        if unusable := next((title.unusable for title in titles if title.unusable), "hidden" * sheet.hidden):
            note(f"{source} is left out ({unusable}).")
            continue
        facts, mark, corner, blocks = titles[0].facts | titles[1].facts, _mark(sheet), "", 0
        for block in blocks_of(sheet, source):
            where, labels, blocks = (
                f"{source}, row {block.rows[0].number}",
                list(map(label_of, block.notes)),
                blocks + 1,
            )
            for label, text in zip(labels, block.notes, strict=True):
                if legend := re.match(r"row legend\W*(.*)", text, re.IGNORECASE):  # Eclipse's name for the first column
                    corner = legend[1]
                facts = facts | label.facts
            if unusable := next((label.unusable for label in labels if label.unusable), ""):
                note(f"{where}: the table is left out, as the text above it says {unusable!r}.")
                continue
            down = corner or ("depth" if facts.get("kind") in _DOWNWARD else "")
            for columns in _side_by_side(_columns(block, down)):
                yield from _Table(source, block.rows, columns, facts, mark).measurements()
        if sheet.title and not blocks:
            note(f"{source} is left out, as it has no table of numbers.")


def _mark(sheet: Sheet) -> str | None:
    found = decimal_mark(quantity(cell)[0] for row in sheet.rows for cell in row.cells.values())
    return found or ("." if sheet.delimiter in ("", ",") else None)


def _columns(block: Block, corner: str) -> list[_Column]:
    columns: list[_Column] = []
    for at in sorted({at for row in block.rows for at in row.cells}):
        texts = block.headings.get(at) or ([] if columns else [corner])
        facts, unit, bare, role = Facts(), "", None, None
        for text in texts:
            label, (number, own) = label_of(text), quantity(text)
            facts = label.facts | facts
            if role is None:
                bare = (min(number.values()), own) if number else None
                role, unit = "dose" if number else label.role, unit or label.unit
        unusable = next((label.unusable for label in map(label_of, texts) if label.unusable), "")
        columns.append(_Column(at, " ".join(texts[:2][::-1]), role, unit, facts, bare, unusable))
    if columns[0].role == "dose" and columns[0].facts.get("kind") in _DOWNWARD and all(own.bare for own in columns[1:]):
        columns[0] = replace(columns[0], role="depth")  # the table's name, such as TMR, stands in its corner
    roles = [column.role for column in columns]
    if "dose" not in roles and "position" in roles[:1]:  # Position | Crossline | Inline
        columns[1:] = [replace(own, role="dose") if own.role in _ACROSS else own for own in columns[1:]]
    if "dose" not in (column.role for column in columns) and roles.count(None) == 1 < len(roles) and roles[0]:
        columns[roles.index(None)] = replace(columns[roles.index(None)], role="dose")
    return columns


def _side_by_side(columns: list[_Column]) -> Iterator[list[_Column]]:
    start = 0
    for at, column in enumerate(columns):
        before, after = ({own.role for own in part} for part in (columns[start:at], columns[at:]))
        if column.role in (*_PLACES, "field") and "dose" in before & after and before & {*_PLACES, "field"}:
            yield columns[start:at]
            start = at
    yield columns[start:]


def _filled(values: Floats) -> Floats:
    """A blank repeats the value above it."""
    return values[np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))))]


class _Table:
    """Columns of doses, with the columns, headings and notes that say where each was measured."""

    def __init__(self, source: str, rows: list[Row], columns: list[_Column], facts: Facts, mark: str | None) -> None:
        self._sheet, self._source = source, f"{source}, row {rows[0].number}"
        self._rows, self._mark, self._columns = rows, mark, columns
        self._named = {column.role: column for column in reversed(columns)}
        self._doses = [column for column in columns if column.role == "dose"]
        first = columns[0]
        self._facts = facts if first.role == "dose" else facts | first.facts
        factors = any((self._facts | own.facts).get("kind") == "output factors" for own in self._doses)
        sizes = self._numbers(first)[0] if first.role in (None, "field", "field x", "field y", "x", "y") else None
        # Sizes down and sizes across. A profile's places would pass through 0.
        self._is_square = (
            sizes is not None
            and np.nanmin(sizes, initial=1) > 0
            and (factors or bool(re.search(r"(?i)\bx\b.*\by\b|\by\b.*\bx\b", first.name)))
            and len(self._doses) > 1
            and "depth_unit" not in self._facts | self._doses[0].facts
            and all(own.bare for own in self._doses)
        )
        if self._is_square:
            self._named = {"field y": first}
        elif factors and {"x", "y"} <= set(self._named) and not {"field", "field x"} & set(self._named):
            self._named["field x"], self._named["field y"] = self._named.pop("x"), self._named.pop("y")

    def measurements(self) -> Iterator[Scan | Outputs]:
        if not self._doses or not {*_PLACES, "field", "field x", "field y"} & set(self._named):
            note(
                f"{self._source}: a table is left out, as its headings do not name both a depth, a position or a "
                "field size, and a dose."
            )
            return
        kept: dict[str, tuple[_Column, Facts]] = {}
        for column in self._doses:
            facts = self._facts_of(column)
            same = repr([facts.get(key) for key in ("field", "depth", "ssd_mm", "kind")])
            if column.unusable or same in kept:
                why = column.unusable or f"it is of the same field and depth as {kept[same][0].name!r}"
                note(f"{self._source}: the column {column.name!r} is left out ({why}).")
            else:
                kept[same] = column, facts
        if not kept:
            return
        sides, labels = self._sides([facts for _, facts in kept.values()]), self._labels()
        found = [own for pair, mm in zip(kept.values(), sides, strict=True) for own in self._curves(*pair, mm, labels)]
        if self._is_square:
            parts = [own for own in found if isinstance(own, Outputs)]
            fields = tuple(field for part in parts for field in part.fields_mm)
            found = [
                replace(own, fields_mm=fields, doses=np.concatenate([p.doses for p in parts])) for own in parts[:1]
            ]
        yield from found

    def _facts_of(self, column: _Column) -> Facts:
        facts = self._facts | column.facts
        if self._is_square:
            facts["kind"] = "output factors"
        if not column.bare:
            return facts
        value, unit = column.bare
        has_field = "field" in facts or any(role and "field" in role for role in self._named)
        if self._is_square or not has_field or "depth" in facts or "depth" in self._named:
            facts["field"] = value, value, unit
        else:
            facts["depth"] = value, unit or facts.get("depth_unit", "")
        return facts

    def _numbers(self, column: _Column) -> tuple[Floats, str]:
        """NaN where there is none, and their unit."""
        cells = [row.cells.get(column.at, "") for row in self._rows]
        parsed = {at: own for at, cell in enumerate(cells) if (own := quantity(cell))[0]}
        for row, cell in zip(self._rows, cells, strict=True):
            if cell and column.role and not (quantity(cell)[0] or is_sides(cell)):
                raise InputError(f"{self._sheet}, row {row.number}: {cell!r} is not a number. Correct or clear it.")
        numbers, values = [number for number, _ in parsed.values()], np.full(len(cells), math.nan)
        if (found := chosen(column_readings(numbers), decimal_mark(numbers), self._mark)) is None:
            at = next(at for at, (number, _) in parsed.items() if is_ambiguous(number))
            raise InputError(f"{self._source}: {doubt(re.sub(r'[^0-9.,]', '', cells[at]))}")
        values[list(parsed)] = found
        if units := {unit for _, unit in parsed.values()} - {""}:
            default = column.unit or max(units)
            values[list(parsed)] *= [_MM[unit or default] for _, unit in parsed.values()]
        return values, "mm" if units else column.unit or self._facts.get("unit", "")

    def _sides(self, facts: Sequence[Facts]) -> list[Floats]:
        """For each column of doses, the field of each row."""
        found, units = [], []
        for own in facts:
            x, y, unit = own.get("field", (math.nan, math.nan, ""))
            sides, scales = np.tile([x, y], (len(self._rows), 1)), np.full((len(self._rows), 2), _MM.get(unit, 0.0))
            axes: dict[Role, list[int]] = {"field": [0, 1], "field x": [0], "field y": [1]}
            for role in filter(self._named.__contains__, axes):
                sides[:, axes[role]], scales[:, axes[role]] = (
                    part[:, axes[role]] for part in self._sides_in(self._named[role])
                )
            if np.isnan(sides[-1]).any():
                raise InputError(
                    f"{self._source}: the table has no field size. Give it in a column headed 'Field (mm)', in the "
                    "heading of each dose, or in a line above the table, such as 'Field 100 x 100 mm'."
                )
            found.append(sides)
            units.append(np.where(scales, scales, _MM.get(own.get("field_unit") or own.get("unit", ""), 0.0)))
        open_ = np.array(found)[(np.array(units) == 0) & ~np.isnan(found)]
        scale = 1.0 if open_.max(initial=0) > 40 else 10.0
        if scale == 10 and len(open_) and open_.min() >= 5:
            note(f"{self._source}: the field sizes have no unit, and are taken as cm.")
        return [(sides * np.where(scales, scales, scale)).round(3) for sides, scales in zip(found, units, strict=True)]

    def _sides_in(self, column: _Column) -> tuple[Floats, Floats]:
        """And the mm in each one's unit, or 0."""
        values, unit = self._numbers(column)
        sides = np.stack([values, values, np.where(np.isnan(values), math.nan, _MM.get(unit, 0.0))], axis=1)
        for at, row in enumerate(self._rows):
            if math.isnan(values[at]) and is_sides(cell := row.cells.get(column.at, "")):
                x, y, own = label_of(re.sub(r"\s", "", cell)).facts.get("field", (0, 0, ""))
                sides[at] = x, y, _MM.get(own or column.unit, 0.0)
        sides = np.stack([_filled(own) for own in sides.T], axis=1)
        return sides[:, :2], sides[:, [2, 2]]

    def _labels(self) -> list[str]:
        """Each row's words on what was measured."""
        columns, last, found = [own.at for own in self._columns if own.role == "label"], dict[int, str](), []
        for row in self._rows:
            last |= {at: row.cells[at] for at in columns if at in row.cells}
            found.append(unicodedata.normalize("NFKC", ";".join(own.rstrip(".") for own in last.values())).lower())
        return found

    def _places(self, facts: Facts, sides: Floats) -> Floats:
        """Rows of (crossline, inline, depth). Lengths with no unit are in the one that makes sense of them."""
        places, unit = np.zeros((len(self._rows), 3)), ""
        for role in filter(self._named.__contains__, _ACROSS):
            values, own = self._numbers(self._named[role])
            if np.nan_to_num(values).any():
                unit = own or ("cm" if np.nanmax(np.abs(values)) < 0.3 * np.nanmax(sides) else "mm")
                places[:, int(role == "y")] = values * _MM[unit]
        if "depth" in self._named:
            depths, own = self._numbers(self._named["depth"])
            varies = len(np.unique(depths[~np.isnan(depths)])) > 5
            depths = _filled(depths) if unit or not varies else depths
        else:
            depth, own = facts.get("depth", (math.nan, ""))
            depths, varies, own = np.full(len(places), depth), False, own or facts.get("unit", "")
        deepest = np.abs(np.nan_to_num(depths)).max()
        own = own or ("mm" if deepest > 60 else "cm" if varies else unit or ("mm" if deepest > 12 else "cm"))
        places[:, 2] = depths * _MM[own]
        return places

    def _curves(self, column: _Column, facts: Facts, sides: Floats, labels: list[str]) -> Iterator[Scan | Outputs]:
        doses, places = self._numbers(column)[0], self._places(facts, sides)
        ssds = np.full(len(doses), facts.get("ssd_mm", math.nan))
        if "ssd" in self._named:
            ssds = _filled(self._numbers(self._named["ssd"])[0])
        ssds = np.array([ssd_in_mm(ssd) for ssd in np.nan_to_num(ssds)])
        usable = ~np.isnan(doses) & ~np.isnan(sides).any(axis=1)
        groups: dict[tuple[str, float], list[int]] = {}
        for at in np.flatnonzero(usable).tolist():
            groups.setdefault((labels[at], float(ssds[at])), []).append(at)
        for (text, ssd), listed in groups.items():
            rows, label = np.array(listed), label_of(text)
            if label.unusable:
                note(f"{self._source}: the rows of {text!r} are left out.")
                continue
            kind = label.facts.get("kind") or ("inline" if "y" in text.split(";") else facts.get("kind", ""))
            fields, which, counts = np.unique(sides[rows], axis=0, return_inverse=True, return_counts=True)
            on_axis = not np.nan_to_num(places[rows, :2]).any()
            named = self._is_square or label.facts.get("kind") == "output factors"
            if on_axis and (named or "depth" not in self._named or (len(fields) > 1 and counts.max() < 4)):
                for depth in np.unique(places[rows, 2]):
                    own = rows[np.isclose(places[rows, 2], depth, equal_nan=True)]
                    listing = tuple((x, y) for x, y in sides[own].tolist())
                    yield Outputs(self._source, float(depth), listing, doses[own], ssd or math.nan)
                continue
            if np.isnan(places[rows, 2]).all():
                raise InputError(
                    f"{self._source}: the profile {column.name!r} has no depth. Give it in a column headed "
                    "'Depth (mm)', in the heading, or in a line above the table, such as 'Depth 100 mm'."
                )
            for number, (x, y) in enumerate(fields.tolist()):
                if kind == "tissue ratio" and not x * y:
                    continue  # such tables begin with a field of no size, which is an extrapolation
                own = rows[which.ravel() == number]
                for scan in scans_through(self._source, (x, y), ssd or math.nan, places[own], doses[own]):
                    yield self._as_named(scan, kind)

    def _as_named(self, scan: Scan, kind: str) -> Scan:
        """What a curve's points cannot show of its kind, the words above it may."""
        if scan.is_depth_dose:
            if not kind and 1 in scan.doses and scan.doses.max() < 2:
                note(
                    f"{self._source}: the table looks like ratios, but is read as depth doses. "
                    "Write TPR, TMR or PDD above it."
                )
            return replace(scan, kind="tissue ratio") if kind == "tissue ratio" else scan
        if kind in ("inline", "diagonal") and "y" not in self._named:
            return replace(scan, kind="inline" if kind == "inline" else "diagonal")
        return scan
