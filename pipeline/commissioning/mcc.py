"""Scans in PTW's mcc, which MEPHYSTO and BEAMSCAN write."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bixel.datasets.errors import InputError
from bixel.pipeline.commissioning.labels import ssd_in_mm
from bixel.pipeline.commissioning.scans import ASTRAY_MM, Kind, Scan
from bixel.pipeline.commissioning.tank_files import LINES, note_left_out, numbers_in

_KINDS: dict[str, Kind] = {
    "PDD": "depth dose",
    "TPR": "tissue ratio",
    "TMR": "tissue ratio",
    "CROSSPLANE_PROFILE": "crossline",
    "INPLANE_PROFILE": "inline",
}


@dataclass(frozen=True)
class _Header:
    source: str
    keys: dict[str, str]

    def word(self, key: str, default: str = "") -> str:
        return self.keys.get(key) or default

    def number(self, key: str, default: float = 0.0) -> float:
        return numbers_in(self.source, self.keys[key])[0] if self.keys.get(key) else default

    def required(self, key: str) -> float:
        if not self.keys.get(key):
            raise InputError(f"{self.source} has no {key}. Add a line such as {key}=100.00.")
        return self.number(key)


def is_mcc(text: str) -> bool:
    return bool(re.search(r"^[ \t]*BEGIN_SCAN_DATA\b", text, LINES))


def read_mcc(path: Path, text: str) -> Iterator[Scan]:
    parts, reasons = re.split(r"^[ \t]*BEGIN_SCAN\b", text, flags=LINES)[1:], []
    for number, part in enumerate(parts, 1):
        source = f"{path}, scan {number}"
        head, *data = re.split(r"^[ \t]*(?:BEGIN|END)_DATA\b", part, flags=LINES)
        if len(data) != 2:
            raise InputError(f"{source} needs one BEGIN_DATA and one END_DATA. Is it cut short? Export it again.")
        pairs = (line.upper().partition("=") for line in head.split("\n"))
        header = _Header(source, {key.strip(): value.strip() for key, _, value in pairs})
        if reason := _why_unusable(header):
            reasons.append(reason)
        else:
            yield _scan(header, data[0])
    if not re.search(r"^[ \t]*END_SCAN_DATA\b", text, LINES):
        raise InputError(f"{path} has no END_SCAN_DATA, so it is cut short. Export it again.")
    note_left_out(path, reasons, len(parts))


def _is_diagonal(header: _Header) -> bool:
    return header.word("SCAN_DIAGONAL", "NOT_DIAGONAL") != "NOT_DIAGONAL"


def _why_unusable(header: _Header) -> str:
    def is_off(name: str) -> bool:
        return math.hypot(header.number(f"{name}_INPLANE"), header.number(f"{name}_CROSSPLANE")) > ASTRAY_MM

    faults = {
        "not photons": header.word("MODALITY", "X") not in ("X", "CO"),
        "wedges or blocks": header.number("WEDGE_ANGLE") or header.word("FIELD_TYPE", "RECTANGULAR") != "RECTANGULAR",
        "not in water": header.word("MEAS_MEDIUM") == "AIR",
        "off the axis": is_off("SCAN_OFFAXIS") or is_off("COLL_OFFSET"),
        "at an angle": header.number("SCAN_ANGLE") % 180 and not _is_diagonal(header),
        "no depth dose or profile": header.word("SCAN_CURVETYPE") not in _KINDS,
    }
    return next((reason for reason, holds in faults.items() if holds), "")


def _scan(header: _Header, data: str) -> Scan:
    # A third number is the reference detector's signal, by which the second is already corrected.
    rows = [numbers_in(header.source, line) for line in re.sub("#.*", "", data).split("\n") if line.strip()]
    if not rows or min(map(len, rows)) < 2:
        raise InputError(f"{header.source} needs a position and a dose on each line of its data.")
    places, doses = np.array([row[:2] for row in rows]).T
    kind = _KINDS[header.word("SCAN_CURVETYPE")]
    is_profile = kind in ("crossline", "inline")
    return Scan(
        header.source,
        "diagonal" if is_profile and _is_diagonal(header) else kind,
        (header.required("FIELD_CROSSPLANE"), header.required("FIELD_INPLANE")),
        ssd_in_mm(header.number("SSD") or math.nan),
        header.required("SCAN_DEPTH") if is_profile else 0.0,
        places,
        doses,
        energy_mv=header.number("ENERGY") or None,
        unflattened={"FF": False, "FFF": True}.get(header.word("FILTER")),
    )
