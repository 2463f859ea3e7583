"""Goals from a protocol sheet: finding its columns, and matching its structures to a case's."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from bixel.datasets.errors import InputError, suggest
from bixel.datasets.store.case import Case
from bixel.datasets.tables.sheets import Row, Sheet, read_sheets
from bixel.datasets.tables.text import squeezed
from bixel.pipeline.aims.goals import parse_requirement
from bixel.pipeline.aims.protocol_cells import (
    COMPARISON,
    Heading,
    Part,
    Tier,
    has_bound,
    heading,
    is_index,
    lead_of_goal,
    marks_in,
    part,
    requirements,
    settled,
    without_bound,
)
from bixel.pipeline.aims.protocol_ranks import MOST_RANKS, answer_in, priorities, priority_in, tier_in, weight_in
from bixel.pipeline.job.tables import GoalTable

_LAYOUT = "Give each row a structure and a goal, as in 'Cord, Dmax < 45 Gy', under the headings Structure and Goal."
_BLANK = ("-", "–", "—", "n/a")
_OTHER: dict[Tier, Tier] = {"mandatory": "optimal", "optimal": "mandatory"}

Cells = list[tuple[str, str]]  # each with the unit in its heading


@dataclass(frozen=True)
class _Entry:
    sheet: str
    place: str  # the file, worksheet and row, in words
    structure: str  # as the sheet spells it
    require: str
    tier: Tier = ""
    priority: float | None = None
    weight: float | None = None


@dataclass(frozen=True)
class _Columns:
    structure: int
    goal: dict[int, str]  # each with the unit in its heading, or ""
    unread: dict[int, str]  # those to tell the user of, in words
    width: int | None = None  # of the header, if there is one
    tiers: dict[int, Tier] = field(default_factory=dict)  # those of `goal` that hold one tier's bound
    comments: frozenset[int] = frozenset()
    priority: int | None = None
    weight: int | None = None


def goals_for_case(path: Path, case: Case, may_lack: Iterable[str] = ()) -> tuple[list[GoalTable], list[str]]:
    """The sheet's goals, and notes on all that was not read. Those that the case has no structure for are lenient."""
    entries: list[_Entry] = []
    notes: list[str] = []
    sheets = read_sheets(path)
    known = set(map(squeezed, [*case.structures, *case.renamed.values(), *may_lack]))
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
    notes += _swapped(entries)
    if (highest := max(entry.priority or 0 for entry in entries)) > MOST_RANKS:
        entries = [replace(entry, priority=None) for entry in entries]
        notes.append(f"{path}: priorities up to {highest:g} look like an optimiser's, and are not read. Count from 1.")
    if not any(squeezed(entry.structure) in known for entry in entries):
        raise InputError(
            f"No goal in {path} is on a structure of this case. Say under [names] what the case calls "
            f"{entries[0].structure!r}. {suggest(entries[0].structure, case.structures)}"
        )
    return _matched(entries, case), notes


def _parsed(entries: list[_Entry], sheet: Sheet) -> Iterator[_Entry]:
    marks = {mark for entry in entries for mark in marks_in(entry.require)}
    for entry in entries:
        try:
            yield replace(entry, require=parse_requirement(settled(entry.require, marks, sheet.delimiter)).text)
        except InputError as error:
            raise InputError(f"{entry.place}: {error}") from None


def _cut_short(last: _Entry, sheet: Sheet, where: str, known: set[str]) -> list[str]:
    """A file with no last line end may have lost digits of its last bound, or all of a goal but part of a name."""
    row = sheet.rows[-1]
    text = row.cells[max(row.cells)]
    if last.place.endswith(f" row {row.number}"):
        cut = text[-1] in "0123456789.," and text in last.require
    else:
        cut = (
            len(row.cells) == 1
            and any(name.startswith(squeezed(text)) for name in known)
            and squeezed(text) not in known
        )
    if sheet.ends_open and cut:
        return [f"{where} stops at {text!r} with no line end. Check that it is not cut short."]
    return []


def _entries(sheet: Sheet, where: str, known: set[str], notes: list[str]) -> Iterator[_Entry]:
    headers = _headers(sheet.rows, where)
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
            if _states_goal(row, row.cells, known):
                raise InputError(f"{place}: This goal is outside the table. Move it below the header. {_LAYOUT}")
            if any(_holds_goal(text) for text in row.cells.values()):
                notes.append(f"{place} is outside the table of goals, and is not read.")
            elif columns and len(row.cells) == 1 and squeezed(name := row.cells.get(columns.structure, "")) in known:
                structure, unused[row.number] = name, name
            continue
        name = row.cells.get(columns.structure, "")
        filled = {column: text for column, text in row.cells.items() if text.casefold() not in _BLANK}
        cells = {column: (filled[column], unit) for column, unit in columns.goal.items() if column in filled}
        structure = name or structure
        if not cells and _states_goal(row, row.cells.keys() - columns.comments, known, in_table=True):
            raise InputError(f"{place}: This goal is not in the column of goals. {_LAYOUT}")
        if not cells or name.startswith("#"):
            # A section's heading needs no note, but a structure or a number may be meant as a goal.
            if squeezed(name) in known or any(re.search(r"\d", text) for text in row.cells.values()):
                unused[row.number] = next(iter(row.cells.values()))
            continue
        if struck := row.struck & {columns.structure, *columns.goal}:
            whole = not (struck <= columns.tiers.keys() and any(has_bound(cells[c][0]) for c in cells.keys() - struck))
            notes.append(f"{place} {'is' if whole else 'has a bound that is'} struck through, and is not read.")
            if whole:
                continue
            cells = {column: cell for column, cell in cells.items() if column not in struck}
        try:
            if not structure:
                raise InputError(f"There is no structure. {_LAYOUT}")
            if sheet.delimiter == ",":
                _check_commas(row, columns)
            if _states_goal(row, columns.unread, known):
                raise InputError(
                    "There is a goal in a column that is not read. Give it a row, or head its column 'Comment'."
                )
            entry = _ranked(_Entry(sheet.title, place, structure, ""), filled, columns, notes)
            yield from list(_of_row(entry, cells, columns, notes))
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        if not name and unused.get(last := max(unused, default=0)) == structure:
            del unused[last]  # it names the structure of the rows below it
        unread |= {words: None for column, words in columns.unread.items() if column in row.cells}
    notes += [f"{where}, row {number} ({text!r}) holds no goal." for number, text in unused.items()]
    notes += [f"{where}: column {words} is not read. Head it 'Comment' if that is right." for words in unread]


def _ranked(entry: _Entry, cells: dict[int, str], columns: _Columns, notes: list[str]) -> _Entry:
    """With its row's priority and weight."""
    if columns.priority in cells:
        text = cells[columns.priority]
        entry = replace(entry, tier=tier_in(text), priority=priority_in(text))
        if not entry.tier and entry.priority is None:
            notes.append(f"{entry.place}: the priority {text[:40]!r} is not read. Write 1 for the first, then 2.")
    if columns.weight in cells:
        entry = replace(entry, weight=weight_in(text := cells[columns.weight]))
        if entry.weight is None:
            notes.append(f"{entry.place}: the weight {text[:40]!r} is not read. Write a number from 0.001 to 1000.")
    return entry


def _of_row(entry: _Entry, cells: dict[int, tuple[str, str]], columns: _Columns, notes: list[str]) -> Iterator[_Entry]:
    """A goal for each tier's bound, and one for a bound in the columns that the tiers share."""
    shared = [cell for column, cell in cells.items() if column not in columns.tiers]
    own: dict[Tier, Cells] = {}
    for column in sorted(cells.keys() & columns.tiers.keys()):
        text, tier = cells[column][0], columns.tiers[column]
        if (answer := answer_in(text)) is not None:
            entry = replace(entry, tier=tier if answer else entry.tier or _OTHER[tier])
        elif re.search(r"\d", text) or part(text) != Part.OTHER:
            own.setdefault(tier, []).append(cells[column])
        else:
            notes.append(f"{entry.place}: {text[:40]!r} is no bound, so the row has no {tier} goal.")
    if any(has_bound(text) for text, _ in shared):
        tiers = set(columns.tiers.values())
        tier = entry.tier or (_OTHER[tiers.pop()] if len(tiers) == 1 else "")
        yield from (replace(entry, require=require, tier=tier) for require in requirements(shared))
    elif shared and not own and len(shared) == len(cells):
        yield from (replace(entry, require=require) for require in requirements(shared))  # to be refused
    for tier, bound in own.items():
        others = [cell for other in own.values() if other is not bound for cell in other]
        found = requirements(_completed(bound, shared, others))
        yield from (replace(entry, require=require, tier=tier) for require in found)


def _completed(bound: Cells, shared: Cells, others: Cells) -> Cells:
    """A tier's cells, with the metric and the comparison that they leave to the shared ones, or to the other tier."""
    lent = without_bound(shared)
    for kind in (Part.METRIC, Part.COMPARISON):
        if any(part(text) == kind or (kind == Part.COMPARISON and re.search(COMPARISON, text)) for text, _ in bound):
            lent = [cell for cell in lent if part(cell[0]) != kind]
        elif all(part(text) != kind for text, _ in lent):
            lent += [cell for cell in without_bound(others) if part(cell[0]) == kind]
    return [*lent, *bound]


def _holds_goal(text: str) -> bool:
    return part(text) == Part.METRIC or bool(re.search(r"[<>≤≥]=?\s*\d", text))


def _states_goal(row: Row, among: Iterable[int], known: set[str], *, in_table: bool = False) -> bool:
    """Whether these cells hold a whole goal, other than one that a title or a comment quotes."""
    texts = [row.cells[column] for column in sorted((row.cells.keys() & among) - row.struck)]
    lead = lead_of_goal(" ".join(texts))
    if lead is None or texts[0].startswith("#"):
        return False
    if squeezed(lead.strip(" :,;-–")) in known or Part.METRIC in map(part, texts):
        return True
    return in_table and heading(lead.partition(" ")[0]).role != "comment"


def _is_first_goal(row: Row, columns: _Columns, known: set[str]) -> bool:
    """With no header, whether the titles have ended. A first goal that is mistyped must not pass for a title."""
    texts = [row.cells[column] for column in columns.goal if column in row.cells]
    return any(map(_holds_goal, texts)) or (bool(texts) and squeezed(row.cells.get(columns.structure, "")) in known)


def _headers(rows: list[Row], where: str) -> dict[int, _Columns]:
    """By their row's number. A header may have a second row, which parts a column into the two tiers."""
    headers, above = {}, None
    for row in rows:
        if above and all(map(tier_in, row.cells.values())) and len(row.cells) > 1:
            unit = heading(above.cells.get(min(row.cells), "")).unit
            lower = {
                c: f"{text} ({unit})" if unit and not heading(text).unit else text for c, text in row.cells.items()
            }
            columns = _headed(replace(row, cells=above.cells | lower), where)
        else:
            columns = _headed(row, where)
        if columns:
            headers[row.number] = columns
        above = row if columns or any(heading(text).role == "structure" for text in row.cells.values()) else None
    return headers


def _headed(row: Row, where: str) -> _Columns | None:
    """The columns, if this row is a header."""
    headings: dict[int, Heading] = {column: heading(text) for column, text in row.cells.items()}
    structures = [column for column, head in headings.items() if head.role == "structure"]
    structures = structures or [column for column, head in headings.items() if head.role == "name"][:1]
    tiers: dict[int, Tier] = {column: tier for column, head in headings.items() if (tier := tier_in(head.text))}
    goal = {column: head.unit for column, head in headings.items() if head.role == "goal" or column in tiers}
    goal |= {c: head.unit for c, head in headings.items() if squeezed(head.text) == "target" and c not in structures}
    if not structures or not goal or any(re.search(r"[<>≤≥]=?\s*\d", text) for text in row.cells.values()):
        return None
    if {Part.METRIC, Part.NUMBER} <= set(map(part, row.cells.values())):  # such as "Target, D95%, >, 60 Gy, Mandatory"
        return None
    if len(structures) > 1:
        first, second = (row.cells[column] for column in structures[:2])
        raise InputError(
            f"{where}, row {row.number}: both {first!r} and {second!r} head a column of structures. Keep one, and put "
            "tables one below the other."
        )
    priority, weight = (
        next((c for c in headings if headings[c].role == role), None) for role in ("priority", "weight")
    )
    comments = frozenset(column for column, head in headings.items() if head.role == "comment")
    read = {*structures, *goal, priority, weight, *comments}
    width = max(row.cells) + 1
    unread = {c: repr(row.cells[c]) if c in row.cells else str(c + 1) for c in range(width + 50) if c not in read}
    return _Columns(structures[0], goal, unread, width, tiers, comments, priority, weight)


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
    matches = {column: sum(squeezed(text) in known for text in texts[column]) for column in parts}
    named = [column for column in parts if column != metric and (matches[column] or parts[column] == Part.OTHER)]
    structure = max(named, key=lambda column: matches[column], default=metric - 1)
    whole = all(
        re.search(r"[<>≤≥].*\d\s*[^\d\s.,]", text) or (is_index(text) and has_bound(text)) for text in texts[metric]
    )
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
        metric = (
            squeezed(entry.structure),
            asked.metric,
            asked.at,
            asked.at_unit,
            asked.alpha_beta,
            asked.comparison[0],
            entry.tier,
        )
        other = first.setdefault(metric, entry)
        earlier = parse_requirement(other.require)
        if other.sheet != entry.sheet and (earlier.bound, earlier.unit) != (asked.bound, asked.unit):
            raise InputError(
                f"{entry.place}: {entry.structure!r} has {entry.require!r} here, but {other.require!r} in worksheet "
                f"{other.sheet!r}. If these are two protocols, hide the worksheet that does not apply."
            )


def _swapped(entries: list[_Entry]) -> Iterator[str]:
    optimal = {entry.place: parse_requirement(entry.require) for entry in entries if entry.tier == "optimal"}
    for entry in entries:
        if entry.tier == "mandatory" and (wish := optimal.get(entry.place)):
            need = parse_requirement(entry.require)
            alike = replace(wish, text=need.text, bound=need.bound) == need
            if alike and wish.bound != need.bound and not need.met_by(wish.bound):
                yield f"{entry.place}: the mandatory goal {need.text!r} is stricter than the optimal one."


def _matched(entries: list[_Entry], case: Case) -> list[GoalTable]:
    goals: dict[tuple[str, str], GoalTable] = {}
    for entry, priority in zip(entries, priorities([(entry.tier, entry.priority) for entry in entries]), strict=True):
        try:
            name = case.structure_name(entry.structure) if case.has_structure(entry.structure) else entry.structure
        except InputError as error:
            raise InputError(f"{entry.place}: {error}") from None
        lenient = None if len(case.structures.get(name, ())) else True
        table = GoalTable(
            structure=name, require=entry.require, priority=priority, weight=entry.weight, lenient=lenient
        )
        twin = goals.get((name, entry.require), table)
        goals[name, entry.require] = min(twin, table, key=lambda own: own.priority or math.inf)
    return list(goals.values())
