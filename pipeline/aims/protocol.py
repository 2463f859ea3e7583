"""Goals from a protocol sheet: finding its columns, and matching its structures to a case's."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from bixel.datasets.case import Case
from bixel.datasets.errors import InputError, suggest
from bixel.datasets.numerals import decimal_mark
from bixel.datasets.sheets import Row, Sheet, read_sheets
from bixel.pipeline.aims.goals import parse_requirement
from bixel.pipeline.aims.protocol_cells import Heading, Part, heading, numbers_in, part, requirements, settled
from bixel.pipeline.job.tables import GoalTable

_LAYOUT = "Give each row a structure and a goal, as in 'Cord, Dmax < 45 Gy', under the headings Structure and Goal."


@dataclass(frozen=True)
class _Entry:
    sheet: str
    place: str  # the file, worksheet and row, in words
    structure: str  # as the sheet spells it
    require: str


@dataclass(frozen=True)
class _Columns:
    structure: int
    goal: dict[int, str]  # each with the unit in its heading, or ""
    unread: dict[int, str]  # those to tell the user of, in words
    width: int | None = None  # of the header, if there is one


def goals_for_case(path: Path, case: Case) -> tuple[list[GoalTable], list[str]]:
    """The sheet's goals on the structures that the case has, and notes on all that was left out."""
    entries: list[_Entry] = []
    notes: list[str] = []
    sheets = read_sheets(path)
    known = set(map(_key, case.structures))
    for sheet in sheets:
        where = f"{path}, worksheet {sheet.title!r}" if len(sheets) > 1 else str(path)
        if sheet.hidden:
            notes.append(f"{where} is hidden, and is not read.")
        elif found := list(_entries(sheet, where, known, notes)):
            entries += _parsed(found, sheet)
            notes += _cut_short(found[-1], sheet, where, known)
        else:
            notes.append(f"{where} holds no goals.")
    if not entries:
        raise InputError(f"{path} holds no goals. {_LAYOUT}")
    _check_agreement(entries)
    goals, left_out = _matched(entries, case, known)
    if not goals:
        raise InputError(f"No goal in {path} is on a structure of this case. Rename its structures. {left_out[0]}")
    return goals, notes + left_out


def _parsed(entries: list[_Entry], sheet: Sheet) -> Iterator[_Entry]:
    mark = decimal_mark(number for entry in entries for number in numbers_in(entry.require))
    for entry in entries:
        try:
            yield replace(entry, require=parse_requirement(settled(entry.require, mark, not sheet.delimiter)).text)
        except InputError as error:
            raise InputError(f"{entry.place}: {error}") from None


def _cut_short(last: _Entry, sheet: Sheet, where: str, known: set[str]) -> list[str]:
    """A file with no last line end may have lost digits of its last bound, or all of a goal but part of a name."""
    row = sheet.rows[-1]
    text = row.cells[max(row.cells)]
    if last.place.endswith(f" row {row.number}"):
        cut = text[-1] in "0123456789.," and text in last.require
    else:
        cut = len(row.cells) == 1 and any(name.startswith(_key(text)) for name in known) and _key(text) not in known
    if sheet.ends_open and cut:
        return [f"{where} stops at {text!r} with no line end. Check that it is not cut short."]
    return []


def _key(name: str) -> str:
    return "".join(name.casefold().replace("_", " ").split())


def _entries(sheet: Sheet, where: str, known: set[str], notes: list[str]) -> Iterator[_Entry]:
    headers = {row.number: columns for row in sheet.rows if (columns := _headed(row, where))}
    columns = None if headers else _inferred(sheet.rows, known)
    structure, begun = "", False
    unused: dict[int, str] = {}
    unread: dict[str, None] = {}
    for row in sheet.rows:
        if row.number in headers:
            columns, structure, begun = headers[row.number], "", True
            continue
        place = f"{where}, row {row.number}"
        begun = begun or (columns is not None and _is_first_goal(row, columns, known))
        if columns is None or not begun:
            if any(_holds_goal(text) for text in row.cells.values()):
                notes.append(f"{place} is outside the table of goals, and is not read.")
            elif columns and len(row.cells) == 1 and _key(name := row.cells.get(columns.structure, "")) in known:
                structure, unused[row.number] = name, name
            continue
        name = row.cells.get(columns.structure, "")
        cells = [(row.cells[column], unit) for column, unit in columns.goal.items() if column in row.cells]
        cells = [cell for cell in cells if cell[0].casefold() not in ("-", "–", "—", "n/a")]
        structure = name or structure
        if not cells or name.startswith("#"):
            # A section's heading needs no note, but a structure or a number may be meant as a goal.
            if _key(name) in known or any(re.search(r"\d", text) for text in row.cells.values()):
                unused[row.number] = next(iter(row.cells.values()))
            continue
        if row.struck & {columns.structure, *columns.goal}:
            notes.append(f"{place} is struck through, and is not read.")
            continue
        try:
            if not structure:
                raise InputError(f"There is no structure. {_LAYOUT}")
            if sheet.delimiter == ",":
                _check_commas(row, columns)
            yield from [_Entry(sheet.title, place, structure, require) for require in requirements(cells)]
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        if not name and unused.get(last := max(unused, default=0)) == structure:
            del unused[last]  # it names the structure of the rows below it
        unread |= {words: None for column, words in columns.unread.items() if column in row.cells}
    notes += [f"{where}, row {number} ({text!r}) holds no goal." for number, text in unused.items()]
    notes += [f"{where}: column {words} is not read. Head it 'Comment' if that is right." for words in unread]


def _holds_goal(text: str) -> bool:
    return part(text) == Part.METRIC or bool(re.search(r"[<>≤≥]=?\s*\d", text))


def _is_first_goal(row: Row, columns: _Columns, known: set[str]) -> bool:
    """With no header, whether the titles have ended. A first goal that is mistyped must not pass for a title."""
    texts = [row.cells[column] for column in columns.goal if column in row.cells]
    return any(map(_holds_goal, texts)) or (bool(texts) and _key(row.cells.get(columns.structure, "")) in known)


def _headed(row: Row, where: str) -> _Columns | None:
    """The columns, if this row is a header."""
    headings: dict[int, Heading] = {column: heading(text) for column, text in row.cells.items()}
    structures = [column for column, head in headings.items() if head.role == "structure"]
    structures = structures or [column for column, head in headings.items() if head.role == "name"][:1]
    goal = {column: head.unit for column, head in headings.items() if head.role == "goal"}
    goal |= {c: head.unit for c, head in headings.items() if _key(head.text) == "target" and c not in structures}
    if not structures or not goal or any(re.search(r"[<>≤≥]=?\s*\d", text) for text in row.cells.values()):
        return None
    if len(structures) > 1:
        first, second = (row.cells[column] for column in structures[:2])
        raise InputError(
            f"{where}, row {row.number}: both {first!r} and {second!r} head a column of structures. Keep one, and put "
            "tables one below the other."
        )
    read = {*structures, *goal, *(column for column, head in headings.items() if head.role == "comment")}
    width = max(row.cells) + 1
    unread = {c: repr(row.cells[c]) if c in row.cells else str(c + 1) for c in range(width + 50) if c not in read}
    return _Columns(structures[0], goal, unread, width)


def _inferred(rows: list[Row], known: set[str]) -> _Columns | None:
    """With no header that Bixel knows, each column is told by what most of its cells hold."""
    rows = [row for row in rows if any(part(text) == Part.METRIC for text in row.cells.values())]
    texts: dict[int, list[str]] = {}
    for row in rows:
        for column, text in row.cells.items():
            texts.setdefault(column, []).append(text)
    parts = {column: Counter(map(part, texts[column])).most_common(1)[0][0] for column in sorted(texts)}
    metric = next((column for column in parts if parts[column] == Part.METRIC), None)
    if metric is None:
        return None
    matches = {column: sum(_key(text) in known for text in texts[column]) for column in parts}
    named = [column for column in parts if column != metric and (matches[column] or parts[column] == Part.OTHER)]
    structure = max(named, key=lambda column: matches[column], default=metric - 1)
    whole = all(re.search(r"[<>≤≥].*\d\s*[^\d\s.,]", text) for text in texts[metric])
    goal = [c for c in parts if c == metric or not (whole or c == structure or parts[c] == Part.OTHER)]
    numbers = [column for column in goal if parts[column] == Part.NUMBER]
    if len(numbers) > 1 and numbers[0] < min(structure, metric) and texts[numbers[0]][:3] == ["1", "2", "3"]:
        goal.remove(numbers[0])  # it counts the rows
    others = [c for c in parts if c not in (structure, *goal)]
    unread = {c: str(c + 1) for c in others if any(_holds_goal(t) or re.search("Gy|%", t) for t in texts[c])}
    return _Columns(structure, dict.fromkeys(goal, ""), unread)


def _check_commas(row: Row, columns: _Columns) -> None:
    """An unquoted "45,5" is two cells, and its first would be a valid bound under a heading with a unit."""
    for column, unit in columns.goal.items():
        here, after = row.cells.get(column, ""), row.cells.get(column + 1, "")
        spills = columns.width is not None and max(row.cells) >= columns.width
        if unit and spills and here[-1:].isdigit() and after[:1].isdigit():
            raise InputError(f"'{here},{after}' could be one number or two cells. Write a decimal point.")


def _check_agreement(entries: list[_Entry]) -> None:
    """Refuse rows that could each be read alone, but that cast doubt on one another."""
    first: dict[object, _Entry] = {}
    for entry in entries:
        asked = parse_requirement(entry.require)
        metric = (_key(entry.structure), asked.metric, asked.at, asked.at_unit, asked.comparison[0])
        other = first.setdefault(metric, entry)
        earlier = parse_requirement(other.require)
        if other.sheet != entry.sheet and (earlier.bound, earlier.unit) != (asked.bound, asked.unit):
            raise InputError(
                f"{entry.place}: {entry.structure!r} has {entry.require!r} here, but {other.require!r} in worksheet "
                f"{other.sheet!r}. If these are two protocols, hide the worksheet that does not apply."
            )


def _matched(entries: list[_Entry], case: Case, known: set[str]) -> tuple[list[GoalTable], list[str]]:
    goals: dict[GoalTable, None] = {}
    notes: dict[str, str] = {}
    for entry in entries:
        if entry.structure in notes:
            continue
        if _key(entry.structure) not in known:
            notes[entry.structure] = (
                f"{entry.place}: the case has no structure {entry.structure!r}, so its goals are left out. "
                f"{suggest(entry.structure, case.structures)}"
            )
            continue
        try:
            name = case.structure_name(entry.structure)
        except InputError as error:
            raise InputError(f"{entry.place}: {error}") from None
        if len(case.structures[name]):
            goals[GoalTable(structure=name, require=entry.require)] = None
        else:
            notes[entry.structure] = f"{entry.place}: the structure {name!r} is empty, so its goals are left out."
    return list(goals), list(notes.values())
