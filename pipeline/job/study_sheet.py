"""A study as a sheet: a row for each run, with its case and any other keys of a job."""

import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bixel.datasets.errors import InputError
from bixel.datasets.tables.numerals import doubt, is_ambiguous, readings
from bixel.datasets.tables.sheets import Row, read_sheets
from bixel.datasets.tables.text import squeezed

_ALIASES = {"case": "case", "fractions": "delivery.fractions"}


def rows_in(path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each row's place in words, and its keys. A column or a row that begins with # is a remark."""
    sheets = [sheet for sheet in read_sheets(path, times=4) if not sheet.hidden]
    tables = [(sheet, header) for sheet in sheets if (header := next(filter(_is_header, sheet.rows), None))]
    if len(tables) != 1:
        found = "Several worksheets have" if tables else "No row has"
        raise InputError(f"{path}: {found} the heading `case`. A study is one table, with a row for each patient.")
    sheet, header = tables[0]
    keys = {column: _ALIASES.get(squeezed(text), text) for column, text in header.cells.items()}
    named = [squeezed(key) for key in keys.values() if not key.startswith("#")]
    if twice := next((key for key in keys.values() if named.count(squeezed(key)) > 1), None):
        raise InputError(f"{path} has the column {twice!r} twice. Keep one.")
    for row in sheet.rows:
        if row.number > header.number and not row.cells[min(row.cells)].startswith("#"):
            place = f"{path}, row {row.number}"
            if stray := next((text for column, text in row.cells.items() if column not in keys), None):
                raise InputError(f"{place}: {stray!r} stands under no heading. Head a column of remarks with #.")
            if row.struck:
                raise InputError(f"{place} is struck through, in whole or in part. Delete what is not meant.")
            cells = ((keys[column], text) for column, text in row.cells.items())
            yield place, {key: _value(key, text, place) for key, text in cells if not key.startswith("#")}


def _is_header(row: Row) -> bool:
    return "case" in map(squeezed, row.cells.values())


def _value(key: str, text: str, place: str) -> Any:
    """Text, which the job's own tables turn into what the key takes; or a list or a number that they could not read."""
    text = text.removeprefix("'")
    if key == "case":
        return text
    if text.startswith(("[", "{")):
        try:
            return tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            raise InputError(f"{place}: {text!r} under {key!r} is not a list as a job file has one.") from None
    bare = text.removesuffix("Gy").strip()
    if (number := readings(bare)) and ("," in text or bare != text):
        if "," in text and is_ambiguous(number):
            raise InputError(f"{place}, under {key!r}: {doubt(bare)}")
        return number.get(".", number.get(","))
    return text
