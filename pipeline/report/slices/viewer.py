"""The dose in three planes: a row of pictures for each run, and the volumes from which a script draws other slices."""

import base64
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from itertools import cycle
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.store.arrays import digest
from bixel.pipeline.report.charts import round_ticks
from bixel.pipeline.report.directions import Overlay, directions_of, overlay_of
from bixel.pipeline.report.markup import colour_bar, render
from bixel.pipeline.report.palettes import ISODOSES, Wash, on_dark
from bixel.pipeline.report.slices.planes import EDGE, VIEWS, WHITE_DENSITY, Anatomy, Plane, centre_of, plane_of
from bixel.pipeline.report.slices.veil import CUBE_MM, Veil
from bixel.pipeline.report.slices.volumes import MOST_VOXELS, Packed, Volume, pack, pack_density, pack_values
from bixel.pipeline.report.styles import Shown

MOST_ROWS = 6  # besides a reference's
# For all of a kind on the page. Base64 adds a third.
DOSE_BYTES, FINE_BYTES, CT_BYTES, STRUCTURE_BYTES = 3.2e6, 2e6, 2e6, 1e6


@dataclass(frozen=True, eq=False)
class Row:
    run: Shown
    anatomy: Anatomy
    planes: list[Plane]
    overlays: list[Overlay | None]
    values: Packed
    scene: dict[str, Any]  # for viewer.js. It holds no user's text: a structure is its place among the page's colours
    fine: Packed | None = None  # the dose between the voxel centres, and 0 where that is not known


def drawn_runs(runs: Sequence[Shown]) -> list[Shown]:
    gridded = [run for run in runs if run.result.case.grid]
    return [run for place, run in enumerate(gridded) if place < MOST_ROWS or run.is_reference]


def dose_planes(runs: Sequence[Shown], *, finely: bool = True) -> str:
    if not (drawn := drawn_runs(runs)):
        return ""
    top_gy = max(run.result.evaluation.highest() for run in drawn) or 1.0
    doses = [run.result.evaluation.dose.values.reshape(run.result.case.shape) for run in drawn]
    wash, levels = Wash.of_dose(top_gy), _isodoses(drawn[0], top_gy)
    rows = [
        row_of(run, dose, "Gy", wash, DOSE_BYTES / len(drawn), levels, beams=not run.is_reference)
        for run, dose in zip(drawn, doses, strict=True)
    ]
    rows = [replace(row, fine=_fine(row.run, FINE_BYTES / len(rows))) if finely else row for row in rows]
    cts = {row.scene["ct"]: row.anatomy.density for row in rows if row.anatomy.density}
    structures = {_key(own): own for row in rows for own in row.anatomy.structures.values()}
    structures |= {_key(own): own for own in (_hidden(run.veil) for run in drawn if run.veil)}
    return render(
        "viewer.html",
        runs,
        rows=rows,
        volumes={key: pack_density(own, CT_BYTES / len(cts)) for key, own in cts.items()} | _packed(structures),
        left_out=sum(bool(run.result.case.grid) for run in runs) - len(drawn),
        top_gy=top_gy,
        capped=any(dose.max() > top_gy for dose in doses),  # by tissue that is in no structure
        ticks=[tick for tick in round_ticks(0, top_gy, 8) if tick < 0.85 * top_gy],
        bar=colour_bar(wash.colours),
        isodoses=list(zip(levels, cycle(ISODOSES))),
        line_colours=ISODOSES,
        prescribed=max(drawn[0].result.summary.get("prescription", {}).values(), default=0),
        cube_mm=CUBE_MM,
        white=WHITE_DENSITY,
    )


def row_of(
    run: Shown,
    values: Floats,
    unit: str,
    wash: Wash,
    most_bytes: float,
    levels: Sequence[float] = (),
    *,
    beams: bool = False,
) -> Row:
    """`values` over the anatomy of one of the `drawn_runs`, whose CT and structures the dose section holds."""
    case, anatomy = run.result.case, Anatomy.of(run.result, run.veil)
    washed = anatomy.shown(values)
    grid, centre = anatomy.grid, centre_of(run.result, anatomy.grid)
    planes = [plane_of(anatomy, view, centre[view.normal], washed, wash, levels) for view in VIEWS]
    directions = directions_of(run.result) if beams else []
    overlays = [overlay_of(directions, plane.view, plane.box) if directions else None for plane in planes]
    least, most = (anatomy.bounds_mm - grid.origin_mm) / grid.spacing_mm
    steps = np.clip([np.ceil(least), np.floor(most)], 0, np.array(grid.shape) - 1)
    scene = {
        "case": case.id,
        "run": run.number,
        "grid": asdict(grid),
        "centre": centre,
        "slices": np.array([np.minimum(steps[0], centre), np.maximum(steps[1], centre)], dtype=int).T.tolist(),
        "views": [asdict(plane.view) | {"box": plane.box} for plane in planes],
        "ct": anatomy.density and f"ct-{digest(case.id, anatomy.bounds_mm)}",
        "structures": [
            {"number": number, "colour": on_dark(colour), "volume": _key(anatomy.structures[name])}
            for number, (name, colour) in enumerate(run.colours.items())
            if name in anatomy.structures
        ],
        "veil": run.veil and {"slices_mm": run.veil.slices_mm.tolist(), "hidden": _key(_hidden(run.veil))},
        "edge": EDGE,
        "unit": unit,
        "wash": {"colours": base64.b64encode(wash.colours.tobytes()).decode(), "low": wash.low, "high": wash.high},
    }
    return Row(run, anatomy, planes, overlays, pack_values(washed, most_bytes), scene)


def _fine(run: Shown, most_bytes: float) -> Packed | None:
    """Whole or not at all, since its nodes fill in the grid's."""
    dose = run.result.evaluation.dose
    if dose.refinement is None or dose.fine is None:
        return None
    lattice, shown = dose.refinement.lattice, run.veil.shows(dose.refinement.points_mm) if run.veil else slice(None)
    if not (steps := np.array(np.unravel_index(dose.refinement.nodes[shown], lattice.shape))).size:
        return None
    low, high = steps.min(axis=1), steps.max(axis=1) + 1
    if np.prod(high - low) > MOST_VOXELS:
        return None
    values = np.zeros(high - low, dtype=np.float32)
    values[*(steps - low[:, None])] = dose.fine[shown]
    packed = pack_values(Volume(lattice.part(list(map(slice, low, high))), values), math.inf)
    return packed if 0.75 * len(packed.text) <= most_bytes else None


def _hidden(veil: Veil) -> Volume:
    """So that the pointer can tell a voxel's dose from a mean."""
    return Volume(veil.hidden.grid, veil.hidden.values.astype(np.uint8))


def _key(structure: Volume) -> str:
    """Runs on one case share its structures."""
    return f"structure-{digest(asdict(structure.grid), structure.values)}"


def _packed(structures: dict[str, Volume]) -> dict[str, Packed]:
    """Smallest first, so that what each leaves of its share goes to the larger ones."""
    packed, left = {}, STRUCTURE_BYTES
    for place, key in enumerate(sorted(structures, key=lambda key: structures[key].grid.size)):
        packed[key] = pack(structures[key], left / (len(structures) - place), decimals=0)
        left -= 0.75 * len(packed[key].text)
    return packed


def _isodoses(run: Shown, top_gy: float) -> list[float]:
    """95% of each prescription, with 107% and half of the highest. With none, round doses."""
    if not (doses := {gy for gy in run.result.summary.get("prescription", {}).values() if gy > 0}):
        return [tick for tick in round_ticks(0, top_gy, 6)[::-1] if 0 < tick < 0.98 * top_gy]
    levels = {1.07 * max(doses), *(0.95 * gy for gy in sorted(doses)[-4:]), 0.5 * max(doses)}
    return sorted({float(f"{level:.4g}") for level in levels}, reverse=True)
