"""What the water tanks' own formats have in common: a run of scans, each with keys and points. Lengths are mm."""

import re
from pathlib import Path

from bixel.datasets.errors import InputError
from bixel.datasets.tables.numerals import readings
from bixel.pipeline.commissioning.scans import note

LINES = re.MULTILINE | re.IGNORECASE


def numbers_in(source: str, text: str, between: str = r"[\s;/]+") -> list[float]:
    found = [readings(word.removeprefix("+")) for word in re.split(between, text.strip())]
    if not all(found):
        raise InputError(f"{source}: {text.strip()[:60]!r} holds something that is not a number.")
    return [min(number.values(), key=abs) for number in found]  # the formats have no mark of thousands


def note_if_fewer(source: Path | str, announced: float, found: int, what: str) -> None:
    if announced > found:
        note(f"{source} announces {announced:g} {what} and has {found}. Check that it is whole.")


def note_left_out(path: Path, reasons: list[str], count: int) -> None:
    """There is a reason for each scan that is left out, of the file's `count`."""
    if reasons:
        note(f"{path}: {len(reasons)} of {count} scans are left out ({', '.join(dict.fromkeys(reasons))}).")
