"""A protocol sheet's priorities and weights, as clinics write them."""

import re
from collections.abc import Sequence

from bixel.datasets.tables.numerals import is_ambiguous, readings
from bixel.pipeline.aims.protocol_cells import Tier, heading

MOST_RANKS = 30  # higher numbers are those of an optimiser, where more counts for more
WEIGHTS = (1e-3, 1e3)
_WORDS = {"i": 1, "ii": 2, "iii": 3, "iv": 4, "v": 5, "high": 1, "medium": 2, "low": 3}
_ANSWERS = dict.fromkeys(("yes", "y", "true", "x", "✓", "✔"), True) | dict.fromkeys(("no", "n", "false"), False)


def answer_in(text: str) -> bool | None:
    return _ANSWERS.get(text.casefold())


def tier_in(text: str) -> Tier:
    role = heading(text).role
    return "mandatory" if role == "mandatory" else "optimal" if role == "optimal" else ""


def priority_in(text: str) -> float | None:
    """Of "2", "P2", "Priority 2", "2nd", "2 (cord)", "II" or "Medium"."""
    plain = text.casefold().strip()
    found = re.fullmatch(
        r"(?:p|prio|priority|#)?\s*([0-9]{1,4}(?:[.,][0-9]{1,2})?)(?:st|nd|rd|th|\.)?(?:[\s:(-]\D*)?", plain
    )
    return float(found[1].replace(",", ".")) if found else _WORDS.get(plain)


def weight_in(text: str) -> float | None:
    values = readings(text)
    weight = min(values.values(), default=0.0)
    return weight if WEIGHTS[0] <= weight <= WEIGHTS[1] and not is_ambiguous(values) else None


def priorities(rows: Sequence[tuple[Tier, float | None]]) -> list[int | None]:
    """Each goal's, from its tier and the number in its row.

    Beside optimal or numbered goals, mandatory ones come first. Within a tier the numbers give the order,
    and a goal with none comes last.
    """
    lesser = any(tier == "optimal" or (not tier and number is not None) for tier, number in rows)
    if lesser and any(tier == "mandatory" for tier, _ in rows):
        keys = [(tier != "mandatory", number is None, number or 0.0) for tier, number in rows]
        order = sorted(set(keys))
        return [order.index(key) + 1 for key in keys]
    numbers = sorted({number for _, number in rows if number is not None})
    as_written = all(number >= 1 and number % 1 == 0 for number in numbers)
    return [None if n is None else int(n) if as_written else numbers.index(n) + 1 for _, n in rows]
