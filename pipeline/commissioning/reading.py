"""A user's files, as checked scans and output factors."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bixel.datasets.errors import InputError
from bixel.datasets.tables.sheets import is_workbook
from bixel.datasets.tables.text import read_text
from bixel.pipeline.commissioning.mcc import is_mcc, read_mcc
from bixel.pipeline.commissioning.rfa300 import is_rfa300, read_rfa300
from bixel.pipeline.commissioning.scans import AT_MAXIMUM, Outputs, Scan, note
from bixel.pipeline.commissioning.tables import read_tables
from bixel.pipeline.commissioning.tissue_ratios import as_depth_doses
from bixel.pipeline.commissioning.w2cad import is_w2cad, read_w2cad

_SUFFIXES = (
    "",
    ".csv",
    ".tsv",
    ".txt",
    ".xlsx",
    ".xlsm",
    ".xls",
    ".dat",
    ".data",
    ".asc",
    ".cdp",
    ".w2cad",
    ".mcc",
    ".rfa",
)
_UNLIKE = 0.04  # between two depth doses of one field, in their fall from 50 mm to 100 mm or more


def files_in(paths: Sequence[Path]) -> list[Path]:
    """A folder stands for the beam data directly in it."""
    files = []
    for path in paths:
        inside = sorted(path.iterdir()) if path.is_dir() else []
        inside = [own for own in inside if own.is_file() and own.suffix.lower() in _SUFFIXES]
        if not (inside := [own for own in inside if not own.name.startswith((".", "~$"))]) and path.is_dir():
            raise InputError(f"{path} has no CSV, xlsx, W2CAD, mcc or RFA300 file directly in it.")
        files += inside or [path]
    if not files:
        raise InputError("Name the files with the depth doses, the profiles and the output factors.")
    return list({file.resolve(): file for file in files}.values())


def read_measurements(
    files: Sequence[Path], sad_mm: float, ssd_mm: float | None, factor_depth_mm: float | None, absolute: bool = False
) -> tuple[list[Scan], list[Outputs]]:
    """The SSD and the depth stand in for what a file does not say. With `absolute`, tissue ratios are of no use."""
    found = []
    for file in files:
        if not (own := list(_read(file))):
            note(f"{file} has no depth dose, profile or output factor that can be used.")
        found += own
    scans, outputs = [own for own in found if isinstance(own, Scan)], [own for own in found if isinstance(own, Outputs)]
    _check_labels(scans)
    ratios = [scan for scan in scans if scan.kind == "tissue ratio"]
    scans = [scan for scan in scans if scan.kind != "tissue ratio"]
    scans += _from_ratios(ratios, scans, sad_mm, absolute)
    if ssd_mm is None and (open_ := [scan for scan in scans if math.isnan(scan.ssd_mm)]):
        more = f" and {len(open_) - 1} more scans have" if open_[1:] else " has"
        note(f"{open_[0]}{more} no SSD, so {sad_mm:g} mm is taken. Give --scan-ssd-mm if that is wrong.")
    scans = [replace(scan, ssd_mm=ssd_mm or sad_mm) if math.isnan(scan.ssd_mm) else scan for scan in scans]
    if not (deep := [scan.checked(sad_mm) for scan in scans if scan.is_depth_dose]):
        raise InputError(
            "There is no depth dose in these files, and the fit needs one. In a table, head one column "
            "'Depth (mm)', and each of the others with its field, such as '100 x 100 mm'."
        )
    _check_one_beam(deep)
    peak = min(deep, key=lambda scan: abs(math.log(math.prod(scan.field_mm) / 1e4))).peak_mm
    across = [replace(s, depth_mm=peak) if s.depth_mm == AT_MAXIMUM else s for s in scans if not s.is_depth_dose]
    return [*deep, *(scan.checked(sad_mm) for scan in across)], [
        replace(own, depth_mm=_depth_of(own, sad_mm, factor_depth_mm, peak)).checked() for own in outputs
    ]


def _read(path: Path) -> Iterator[Scan | Outputs]:
    text = "" if is_workbook(path) else read_text(path)
    if is_mcc(text):
        return read_mcc(path, text)
    if is_rfa300(text):
        return read_rfa300(path, text)
    return read_w2cad(path, text) if is_w2cad(text) else read_tables(path)


def _from_ratios(ratios: list[Scan], scans: list[Scan], sad_mm: float, absolute: bool) -> list[Scan]:
    """Depth doses for the fields that have none. Tables of ratios are mostly worked out from those that there are."""
    measured = {scan.field_mm for scan in scans if scan.is_depth_dose}
    wanted = [] if absolute else [scan for scan in ratios if scan.field_mm not in measured]
    if spare := [scan for scan in ratios if scan not in wanted]:
        why = "they are not absolute" if absolute else "their fields have depth doses"
        note(f"{spare[0].source}: {len(spare)} curves of TPR or TMR are left out, as {why}.")
    if not wanted:
        return []
    return as_depth_doses([scan.checked(sad_mm) for scan in ratios], [scan.checked(sad_mm) for scan in wanted], sad_mm)


def _check_labels(scans: Sequence[Scan]) -> None:
    """A tank's file may hold all the beams of a linac."""
    energies = {f"{scan.energy_mv:g} MV": scan for scan in scans if scan.energy_mv}
    filters = {
        "an unflattened beam" if s.unflattened else "a flattened beam": s for s in scans if s.unflattened is not None
    }
    for beams in (energies, filters):
        if len(beams) > 1:
            (one, first), (other, second), *_ = beams.items()
            raise InputError(
                f"{first.source} is of {one}, and {second.source} of {other}. Give the data of one beam at a time."
            )


def _depth_of(outputs: Outputs, sad_mm: float, given_mm: float | None, peak_mm: float) -> float:
    if not math.isnan(outputs.depth_mm):
        return peak_mm if outputs.depth_mm == AT_MAXIMUM else outputs.depth_mm
    if given_mm is not None:
        return given_mm
    if not (depth := sad_mm - outputs.ssd_mm) >= 10:
        raise InputError(
            f"{outputs.source}: the output factors have no depth. Write it above the table, such as 'Depth 100 mm', "
            "or give --factor-depth-mm."
        )
    note(
        f"{outputs.source}: the output factors have no depth, and are taken to be at the isocentre, {depth:g} mm deep."
    )
    return depth


def _check_one_beam(depth_doses: Sequence[Scan]) -> None:
    for one, other in itertools.combinations(depth_doses, 2):
        if (one.field_mm, one.ssd_mm) == (other.field_mm, other.ssd_mm):
            depths = [50, min(one.places_mm[-1], other.places_mm[-1], 200)]
            ratios = np.interp(depths, one.places_mm, one.doses) / np.interp(depths, other.places_mm, other.doses)
            if abs(math.log(ratios[0] / ratios[1])) > _UNLIKE:
                raise InputError(f"{one} is unlike that in {other.source}. Give the data of one energy at a time.")
