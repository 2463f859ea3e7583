"""Tables as CSV, in which a user's text stays text."""

import csv
import io
import re
from collections.abc import Iterable
from typing import Any

_RISKY = re.compile(r"\s*[-=+@]|[\t\r]|\s*[.,]?\d[-+\d\s.,:/%eE]*$")


def csv_file(rows: Iterable[Iterable[Any]]) -> bytes:
    sheet = io.StringIO()
    csv.writer(sheet).writerows(map(_cell, row) for row in rows)
    return sheet.getvalue().encode(errors="replace")


def _cell(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from taking text for a formula, a number or a date."""
    return f"'{value}" if isinstance(value, str) and _RISKY.match(value) else value
