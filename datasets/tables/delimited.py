"""The cells of a table that is saved as text."""

import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

from bixel.datasets.errors import InputError

# What may part cells. The first wins a tie, as commas and spaces are the likeliest to be within one.
OF_ONE_COLUMN = ";\t|"
OF_CSV = ";\t|,"
OF_NUMBERS = ";\t| ,"

_SAMPLE_LINES, _SAMPLE_WIDTH = 200, 1000


class Delimited(NamedTuple):
    rows: list[list[str]]  # blank ones too
    delimiter: str
    first_line: int  # 2 below a line such as sep=; which Excel obeys, and hides


def parted(path: Path, text: str, delimiters: str) -> Delimited:
    """A file's text, parted by the one of these delimiters that gives the most regular table."""
    if declared := re.match(r'"?sep=([^"\n])"?[,;\t]*\n', text, re.IGNORECASE):
        return Delimited(_rows(path, text[declared.end() :], declared[1]), declared[1], 2)
    delimiter = _likeliest(text, delimiters)
    if delimiter == " ":
        text = re.sub(r"(?m)(?<! ) +$", "", text.replace("\t", " "))
    return Delimited(_rows(path, text, delimiter), delimiter, 1)


def _likeliest(text: str, delimiters: str) -> str:
    if not any(delimiter in text for delimiter in delimiters):
        return delimiters[0]
    from clevercsv.consistency import ConsistencyDetector
    from clevercsv.dialect import SimpleDialect

    lines = [line for line in text.split("\n") if line.strip()]
    lines = lines[1:] if len(lines) > 3 else lines  # the first may be a title, whose commas part nothing
    sample = "\n".join(line[:_SAMPLE_WIDTH].strip(" ") for line in lines[:: len(lines) // _SAMPLE_LINES + 1])
    dialects = {delimiter: SimpleDialect(delimiter, '"', "") for delimiter in delimiters}
    detector = ConsistencyDetector(skip=False)
    scores = detector.compute_consistency_scores(re.sub(" +", " ", sample), list(dialects.values()))
    # P is for rows of one length, and T for cells of a known type. The library's own P·T is 0 for goals or 1 000,5.
    return max(delimiters, key=lambda delimiter: (own := scores[dialects[delimiter]]).P * (1 + (own.T or 0)))


def _rows(path: Path, text: str, delimiter: str) -> list[list[str]]:
    def read(strict: bool) -> list[list[str]]:
        rows: list[list[str]] = []
        try:
            for row in csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict):
                rows.append(row)
        except (csv.Error, ValueError) as error:
            raise InputError(
                f"{path}, row {len(rows) + 1}: a cell does not end ({error}). Close or remove its quotation mark."
            ) from None
        return rows

    rows = read(strict=False)
    if '"' in text and any("\n" in cell for row in rows for cell in row):
        read(strict=True)  # an open quotation mark would swallow the rows below it
    return rows
