"""Scans in IBA's RFA300 ASCII, which OmniPro-Accept and myQA Accept export."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from bixel.datasets.errors import InputError
from bixel.pipeline.commissioning.labels import ssd_in_mm
from bixel.pipeline.commissioning.scans import Scan, edge_of, scans_through
from bixel.pipeline.commissioning.tank_files import LINES, note_if_fewer, note_left_out, numbers_in

_POINT = r"^[ \t]*=(.*)"


def is_rfa300(text: str) -> bool:
    return bool(re.search(r"^[ \t]*:(?:MSR|EOM)\b", text, LINES))


def read_rfa300(path: Path, text: str) -> Iterator[Scan]:
    *parts, rest = re.split(r"^[ \t]*:EOM\b", re.sub("[#!].*", "", text), flags=LINES)
    if re.search(r"^[ \t]*[%=]", rest, LINES):
        raise InputError(f"{path}, scan {len(parts) + 1} has no :EOM, so the file is cut short. Export it again.")
    if count := re.search(r":MSR\s*(\d{1,9})", text):
        note_if_fewer(path, int(count[1]), len(parts), "scans")
    reasons = []
    for number, part in enumerate(parts, 1):
        keys = {key: value.strip() for key, value in re.findall(r"^[ \t]*%(\w+)(.*)", part.upper(), LINES)}
        if reason := _why_unusable(keys):
            reasons.append(reason)
        else:
            yield from _scans(f"{path}, scan {number}", keys, part)
    note_left_out(path, reasons, len(parts))


def _why_unusable(keys: dict[str, str]) -> str:
    if keys.get("BMT", "").startswith("ELE"):
        return "not photons"
    # Measurements of the types 4 to 6 are under a wedge. The shapes 0 and 2 are circular and irregular.
    if re.search("[1-9]", keys.get("WEG", "")) or keys.get("MEA") in ("4", "5", "6") or keys.get("FSH") in ("0", "2"):
        return "wedges or blocks"
    return "" if keys.get("SCN") in ("DPT", "PRO", "DIA", "TPR", "TMR") else "no depth dose or profile"


def _scans(source: str, keys: dict[str, str], body: str) -> Iterator[Scan]:
    def values(text: str | None) -> list[float]:
        return numbers_in(source, text) if text else [math.nan]

    if not keys.get("FSZ"):
        raise InputError(f"{source} has no field size. Add a line such as %FSZ 100 100.")
    rows = [numbers_in(source, point) for point in re.findall(_POINT, body, LINES)]
    if {len(row) for row in rows} != {4}:
        raise InputError(f"{source} needs points of the form = x y depth dose, each on a line of its own.")
    note_if_fewer(source, values(keys.get("PTS"))[0], len(rows), "points")
    table, sides, ssd = np.array(rows), values(keys["FSZ"]), ssd_in_mm(values(keys.get("SSD"))[0] or math.nan)
    energy = values(keys.get("BMT", "")[3:])[0]  # after PHO
    table[:, 2] = table[:, 2] if np.ptp(table[:, 2]) >= 1 else np.abs(np.median(table[:, 2]))
    for scan in scans_through(source, (sides[0], sides[-1]), ssd, table[:, :3], table[:, 3]):
        if scan.is_depth_dose:
            scan = replace(scan, kind="tissue ratio") if keys["SCN"] in ("TPR", "TMR") else scan
        else:
            scan = replace(scan, kind="diagonal") if keys["SCN"] == "DIA" else _along_its_side(scan)
        yield replace(scan, energy_mv=energy if energy > 0 else None)


def _along_its_side(profile: Scan) -> Scan:
    """Which of X and Y is crossline depends on how the tank stood, so an oblong field is told by the width."""
    edge = edge_of(np.abs(profile.places_mm), profile.doses)
    if profile.kind == "diagonal" or not edge:
        return profile
    turned = replace(profile, kind="inline" if profile.kind == "crossline" else "crossline")
    half = edge / profile.zoom(1000)  # the format does not give the SAD
    return min(profile, turned, key=lambda own: abs(own.half_mm - half))
