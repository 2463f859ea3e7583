"""The report: one self-contained HTML page on a plan, or on several side by side."""

import re
from collections.abc import Sequence
from pathlib import Path

from bixel.datasets.errors import InputError
from bixel.pipeline.files import REPORT, write_whole
from bixel.pipeline.result import Result


def write_report(
    results: Sequence[Result], path: Path, reference: Result | None = None, *, whole_anatomy: bool = False
) -> None:
    """Write the page whole or not at all. Several threads may call this at once."""
    from bixel.pipeline.report.page import render_page  # brings in Jinja2 and Pillow

    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file for the report, such as {path / 'report.html'}.")
    own = any(result.folder and path == result.folder / REPORT for result in results)
    if path.exists() and not own and not _is_report(path):
        raise InputError(f"{path} exists and is not a Bixel report, so it is left as it is. Choose another --output.")
    text = render_page(results, reference, whole_anatomy=whole_anatomy, path=path)
    page = text.encode(errors="replace")  # a file name need not be valid Unicode
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_whole(path, page, private=True)  # it shows the CT
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another --output.") from None


def _is_report(path: Path) -> bool:
    """An empty file passes for one: a script may have made it to hold the name."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(1 << 16).decode(errors="replace")
    return not start or bool(re.match(r"<!doctype html>.*?· Bixel (plan report|comparison)</title>", start, re.DOTALL))
