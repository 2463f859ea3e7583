"""Numbers as spreadsheets write them in any country. Every table that Bixel reads gets its numbers here."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from bixel.datasets.anatomy.grid import Floats

Readings = dict[str, float]  # a text's value under each decimal mark, "." or ",", that fits it

_SIGNS = str.maketrans(dict.fromkeys("−–—‐‒", "-") | dict.fromkeys("’‘ʼ`", "'"))
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:\d+|(?=[{mark}]\d)|[1-9]\d{{0,2}}([{other} '])(?:\d\d\d?\1)*\d{{3}})(?:[{mark}]\d*)?(?:e[-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_MAX_LENGTH = 64


def readings(text: str) -> Readings:
    """What a text may stand for: nothing if it is no finite number, and two values if it is like 1,250."""
    if len(text) > _MAX_LENGTH:
        return {}
    if text.isdecimal():
        return dict.fromkeys(".,", float(text))
    if not text.isascii():
        text = unicodedata.normalize("NFKC", re.sub("[⁰¹²³⁴-⁹]", "^", text)).translate(_SIGNS)
    text = text.strip().lower().removeprefix("'")  # an apostrophe makes a spreadsheet keep a number as text
    if text.endswith((")", "-")) or text.startswith("- "):
        text = re.sub(r"^\((.*)\)$|^(.*)-$|^- (.*)", r"-\1\2\3", text)
    found = {}
    for mark, form in _FORMS.items():
        if match := form.fullmatch(text):
            value = float((text.replace(match[1], "") if match[1] else text).replace(",", "."))
            if math.isfinite(value):
                found[mark] = value
    return found


def is_ambiguous(number: Readings) -> bool:
    return len(number) == 2 and number["."] != number[","]


def decimal_mark(numbers: Iterable[Readings]) -> str | None:
    """The decimal mark, if some of these numbers allow only one and they agree."""
    marks = {mark for number in numbers if len(number) == 1 for mark in number}
    return marks.pop() if len(marks) == 1 else None


def column_readings(column: Sequence[Readings]) -> dict[str, Floats]:
    """A column under each decimal mark; a cell that allows only one keeps it. Under "", every lone mark is decimal."""
    point, comma = (np.array([n[mark] if mark in n else n[other] for n in column]) for mark, other in (".,", ",."))
    return {".": point, ",": comma, "": np.where(np.abs(point) < np.abs(comma), point, comma)}


def chosen(possible: dict[str, Floats], *marks: str | None) -> Floats | None:
    """The one possible reading of a column, or else that of the first mark that is known. None if it is in doubt."""
    first, *others = possible.values()
    if all(np.array_equal(first, other) for other in others):
        return first
    return next((possible[mark] for mark in marks if mark in possible), None)


def doubt(text: str) -> str:
    """A sentence on an ambiguous number."""
    small, large = sorted(readings(text).values(), key=abs)
    return f"{text} could be {large:.0f} or {small:g}. Write it with no mark of thousands, or with another decimal."
