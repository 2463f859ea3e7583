"""What the cells of a protocol sheet say: a column's heading, or a part of a goal."""

import re
import unicodedata
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal

from bixel.datasets.errors import InputError
from bixel.datasets.tables.numerals import doubt, is_ambiguous, readings
from bixel.pipeline.aims.biology import MODEL
from bixel.pipeline.aims.goals import EQD2, INDEX, NUMERAL, UNITS

MAX_CELL = 1_000  # characters

Role = Literal["structure", "name", "goal", "mandatory", "optimal", "priority", "weight", "comment", "unknown"]
Tier = Literal["mandatory", "optimal", ""]

_OF_GOAL = r"(dose|dvh)?(goal|constraint|objective|limit|value|tolerance|dose|criterion|criteria)?s?"

# The headings of a goal's columns overlap: a "Constraint" may be "Dmax < 45 Gy", "Dmax", "<" or "45". So a heading says
# only that its column is part of the goal, and each cell's text says which part.
_HEADINGS: dict[Role, str] = {
    "structure": r"(structure|roi|voi|organ|oar|contour|organs?atrisk|regionofinterest|volumeofinterest)s?(name|id)?",
    "name": r"name|target|region|tissue",
    "goal": r"(clinical|planning|dvh|dose|dosevolume|dosimetric|goal|constraint|limit)?"
    r"(goal|require|requirement|constraint|objective|criterion|criteria|aim|metric|parameter|endpoint|statistic|index|"
    r"comparison|comparator|operator|op|relation|sign|condition|inequality|direction|evaluator|"
    r"value|limit|bound|threshold|tolerance|dose|unit)s?",
    "mandatory": rf"{_OF_GOAL}(mandatory|hard|must|required|(variation)?acceptable(variation)?){_OF_GOAL}",
    "optimal": rf"{_OF_GOAL}(optimal|optimum|soft|should|ideal|desirable|desired|preferred|perprotocol){_OF_GOAL}",
    "priority": r"(goal|clinical|planning)?(priority|priorities|prio|rank|ranking)(order|level)?",
    "weight": r"(goal|relative)?(weight|weighting)s?(factor)?",
    "comment": r"(comment|note|remark|description|reference|source|no|nr|id|)s?",
}
_UNIT = "|".join(map(re.escape, UNITS))
_AMOUNT = re.compile(rf"({NUMERAL})(\s*({_UNIT})?)", re.IGNORECASE)
_METRIC = re.compile(r"[dv][\s_]*[.,]?\d|(d[\s_]*)?(mean|median|max(imum)?|min(imum)?)\b", re.IGNORECASE)
_INDEX = re.compile(rf"(?:{INDEX})\s*(?:$|=?[<>≤≥⩽⩾≦≧])", re.IGNORECASE)  # and not a GI tract
COMPARISON = "[<>≤≥⩽⩾≦≧]"
_WORDS = {"at most": "<=", "at least": ">=", "less than": "<", "below": "<", "greater than": ">", "more than": ">"}
_NOT_TOTAL_DOSE = re.compile(r"per\s*f[rx]|/\s*f[rx]|eqd|\bbed\b")


class Part(IntEnum):
    """What a cell begins with, in the order in which a goal is written."""

    METRIC = 0
    COMPARISON = 1
    NUMBER = 2
    UNIT = 3
    OTHER = 4


@dataclass(frozen=True)
class Heading:
    text: str
    role: Role
    unit: str = ""


def heading(text: str) -> Heading:
    plain = _plain(text[:MAX_CELL]).casefold()
    unit = re.search(rf"(?:[(\[]\s*(?:in )?|\bin |[ _/,])({_UNIT})\s*[)\]]?$", plain)
    word = re.sub(r"[(\[].*|[\W_]", "", plain[: unit.start()] if unit else plain)
    role = next((role for role, pattern in _HEADINGS.items() if re.fullmatch(pattern, word)), None)
    if role is None or _NOT_TOTAL_DOSE.search(plain):
        return Heading(text, "unknown")
    alone = unit and not re.search(rf"(?<![a-z])({_UNIT})(?![a-z])", plain[: unit.start()])  # not "(Gy or %)"
    return Heading(text, role, UNITS[unit[1]] if unit and alone else "")


def _plain(text: str) -> str:
    plain = " ".join(unicodedata.normalize("NFKC", text).split())
    return re.sub("|".join(_WORDS), lambda words: _WORDS[words[0].lower()], plain, flags=re.IGNORECASE | re.ASCII)


def is_index(text: str) -> bool:
    return bool(_INDEX.match(_plain(text[:MAX_CELL])))


def part(text: str) -> Part:
    plain = EQD2.sub(" ", _plain(text[:MAX_CELL])).strip()
    if _METRIC.match(plain) or is_index(plain) or re.match(MODEL, plain, re.IGNORECASE):
        return Part.METRIC
    if re.match(r"=?[<>≤≥⩽⩾≦≧]", plain):
        return Part.COMPARISON
    if re.match(r"[-+]?[.,]?\d", plain):
        return Part.NUMBER
    return Part.UNIT if plain.casefold().strip("()[]") in UNITS else Part.OTHER


def requirements(cells: list[tuple[str, str]]) -> list[str]:
    """The texts of the goals in one row's cells, each given with the unit in its heading."""
    for text, _ in cells:
        if len(text) > MAX_CELL:
            raise InputError(f"A goal's cell is over the limit of {MAX_CELL:,} characters. Give each goal a row.")
        if re.match(r"=[^<>]", text):
            raise InputError(f"The formula {text} has no value. Open the file in a spreadsheet, and save it.")
    lines = [line.strip() for line in re.split(r"[\n;]", cells[0][0]) if line.strip()]
    if len(cells) == 1 and len(lines) > 1 and all(part(line) == Part.METRIC for line in lines):
        return [_joined([(line, cells[0][1])]) for line in lines]
    return [_joined([(text.removesuffix("."), unit) for text, unit in cells])]


def has_bound(text: str) -> bool:
    return part(text) == Part.NUMBER or bool(re.search(rf"{COMPARISON}.*\d", _plain(text)))


def lead_of_goal(text: str) -> str | None:
    """What stands before the first metric that a comparison and a number follow, if there is such a one."""
    plain = _plain(text[:MAX_CELL])
    starts = (word.start() for word in re.finditer(r"\b\w", plain))
    goals = (at for at in starts if re.search(rf"{COMPARISON}.*\d", plain[at:]) and part(plain[at:]) == Part.METRIC)
    return next((plain[:at] for at in goals), None)


def without_bound(cells: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """A goal's metric and its comparison, for another bound to be put after."""
    kept = [(_plain(text), unit) for text, unit in cells if part(text) != Part.NUMBER]
    scales = [(mark[0], "") for text, _ in kept for mark in EQD2.finditer(text)]
    bare = [(re.sub(rf"({COMPARISON}\s*=?).*", r"\1", EQD2.sub(" ", text)), unit) for text, unit in kept]
    return [piece for text, unit in bare for piece in _apart(text, unit)] + scales


def _apart(text: str, unit: str) -> list[tuple[str, str]]:
    return [(piece.strip(), unit) for piece in re.split(rf"(=?{COMPARISON}\s*=?)", text) if piece.strip()]


def _joined(cells: list[tuple[str, str]]) -> str:
    cells = [(_plain(text), unit) for text, unit in cells]
    scales = dict.fromkeys(mark[0] for text, _ in cells for mark in EQD2.finditer(text))
    physical = [(" ".join(EQD2.sub(" ", text).split()), unit) for text, unit in cells]
    return " ".join([_physical([cell for cell in physical if cell[0]] or cells), *scales])


def _physical(cells: list[tuple[str, str]]) -> str:
    cells = sorted(cells, key=lambda cell: part(cell[0]))
    units = [text.strip("()[]") for text, _ in cells if part(text) == Part.UNIT]
    cells = [cell for cell in cells if part(cell[0]) != Part.UNIT]
    bounds = [text for text, _ in cells if has_bound(text)]
    if len(bounds) > 1:
        raise InputError(
            f"Both {bounds[0]!r} and {bounds[1]!r} could be the bound. Keep one, and head the other column 'Comment'."
        )
    goal = " ".join(text for text, _ in cells)
    bracketed = re.compile(rf"\s*[(\[]\s*({_UNIT})\s*[)\]]", re.IGNORECASE)  # as in "V20Gy[%] < 30"
    units += bracketed.findall(goal)
    goal = bracketed.sub("", goal)
    if own := re.search(rf"[<>=≤≥⩽⩾≦≧].*\d\s*({_UNIT})$", goal, re.IGNORECASE):
        units.append(own[1])
    named = sorted({UNITS[unit.casefold()] for unit in units})
    if len(named) > 1:
        raise InputError(f"The bound of {goal!r} is given in both {named[0]} and {named[1]}. Keep one unit.")
    if not own and goal[-1:].isdigit():
        goal = f"{goal} {named[0] if named else '' if is_index(goal) else cells[-1][1]}".strip()
    if cells and part(goal) == Part.METRIC and not re.search(COMPARISON, goal):
        lost = " A file that is not saved as UTF-8 may lose its ≥ and ≤." if re.search("[=?]", goal) else ""
        raise InputError(f"The goal {goal!r} has no comparison. Write >=, <=, > or <.{lost}")
    return goal


def marks_in(goal: str) -> set[str]:
    """The decimal marks that a goal shows. A point in its metric shows none: D0.1cc is a name in every country."""
    *metric, bound = re.split(COMPARISON, EQD2.sub(" ", goal))

    def shown(text: str) -> set[str]:
        numbers = (readings(match[1]) for match in _AMOUNT.finditer(text))
        return {mark for number in numbers if len(number) == 1 for mark in number}

    return shown(bound) | (shown(" ".join(metric)) - {"."})


def settled(goal: str, marks: set[str], delimiter: str) -> str:
    """The goal with numbers like 4,500 written out, where their unit or the sheet's decimal `marks` settle them.

    A workbook has no `delimiter`.
    """
    mark = next(iter(marks)) if len(marks) == 1 else None

    def plain(match: re.Match[str]) -> str:
        digits, values, unit = match[1], readings(match[1]), UNITS.get((match[3] or "").casefold())
        if not is_ambiguous(values) or unit not in ("cGy", "cc") or max(values.values()) >= 100_000:
            return match[0]
        if "." in digits and unit == "cc":
            # A workbook's cell that holds a number has a point, whatever the text around it has, and no last 0.
            may_be_number = not delimiter and not digits.endswith("0")
            if "," not in marks and (mark or may_be_number or delimiter == ","):
                return match[0]
            if may_be_number or not mark:
                raise InputError(doubt(digits))
        if (mark and mark not in digits) or (unit == "cGy" and not mark):
            return f"{max(values.values()):g}{match[2]}"
        return f"{values[mark]:.4f}{match[2]}" if mark == "," and unit == "cc" else match[0]

    return _AMOUNT.sub(plain, goal)
