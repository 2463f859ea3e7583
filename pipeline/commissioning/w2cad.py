"""Scans in W2CAD, the text that water tanks export for Varian's Eclipse. Its lengths are mm."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from bixel.datasets.errors import InputError
from bixel.pipeline.commissioning.labels import ssd_in_mm
from bixel.pipeline.commissioning.scans import Scan, scans_through
from bixel.pipeline.commissioning.tank_files import LINES, note_if_fewer, note_left_out, numbers_in

_START, _END = r"^[ \t]*\$STO[MD]\b", r"^[ \t]*\$ENO[MD]\b"


def is_w2cad(text: str) -> bool:
    """Eclipse's tables of output factors borrow its keys, but are CSV."""
    return bool(re.search(_START, text, LINES)) and "outputfactortable" not in text.lower()


def read_w2cad(path: Path, text: str) -> Iterator[Scan]:
    before, *parts = re.split(_START, text, flags=LINES)
    if count := re.search(r"\$NUMS\s*(\d{1,9})", before):
        note_if_fewer(path, int(count[1]), len(parts), "scans")
    reasons = []
    for number, part in enumerate(parts, 1):
        source, (body, *after) = f"{path}, scan {number}", re.split(_END, part, flags=LINES)
        if not after:
            raise InputError(f"{source} has no $ENOM, so the file is cut short. Export it again.")
        keys = _keys(before) | _keys(body)
        shaped = keys.get("type", "")[:1] in ("w", "b") or re.search("[1-9]", keys.get("wdgl", ""))
        if shaped or not keys.get("bmty", "pho").startswith("pho"):
            reasons.append("wedges or blocks" if shaped else "not photons")
        else:
            yield from _scans(source, keys, body)
    note_left_out(path, reasons, len(parts))


def _keys(text: str) -> dict[str, str]:
    lines = (line.partition("#")[0].strip().lower() for line in re.findall(r"^[ \t]*%(.*)", text, re.MULTILINE))
    pairs = (re.split(r"\s*:\s*" if ":" in line else r"\s+", line, maxsplit=1) for line in lines)
    return {pair[0]: pair[1] for pair in pairs if len(pair) == 2}


def _scans(source: str, keys: dict[str, str], body: str) -> list[Scan]:
    def value(*names: str) -> list[float]:
        return next((numbers_in(source, keys[name], r"\s*[*x]\s*|\s+") for name in names if name in keys), [math.nan])

    sides, depth = value("flsz", "field size"), value("dpth", "measurement depth")[0]
    if math.isnan(sides[0]):
        raise InputError(f"{source} has no field size. Add a line such as %FLSZ 100*100.")
    rows = [numbers_in(source, point) for point in re.findall(r"^[ \t]*<([^>\n]*)", body, re.MULTILINE)]
    if {len(row) for row in rows} not in ({4}, {2}):
        raise InputError(f"{source} needs points of the form <x y depth dose>, each on a line of its own.")
    note_if_fewer(source, value("pnts")[0], len(rows), "points")
    table, words = np.array(rows), " ".join(keys.get(key, "") for key in ("type", "title", "axis legend"))
    points = (
        table[:, :3] if table.shape[1] == 4 else np.outer(table[:, 0], (0, 0, 1) if "depth" in words else (1, 0, 0))
    )
    if np.ptp(points[:, 2]) < 1:
        points[:, 2] = abs(points[0, 2]) or depth
    if np.isnan(points).any():
        raise InputError(f"{source} has no depth. Add a line such as %DPTH 100.")
    scans = scans_through(source, (sides[0], sides[-1]), ssd_in_mm(value("ssd", "spd")[0]), points, table[:, -1])
    # Some tanks write a diagonal's distances as x.
    diagonal = "dpr" in words or "diagonal" in words or keys.get("axis") == "d"
    return [replace(scan, kind="diagonal") if diagonal and not scan.is_depth_dose else scan for scan in scans]
