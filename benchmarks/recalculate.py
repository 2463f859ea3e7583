"""Clinics' plans, calculated again: the time of four arcs on a head and neck, and the dose of a breast plan.

python -m benchmarks.recalculate [speed] [breast]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pydicom
from matplotlib.path import Path as Polygon

import bixel
from benchmarks.common import DATA, print_hardware, print_table, whole_run
from bixel.datasets.store.sources import open_case

PLANS = DATA / "rt-plans"
HEADS = {"OpenKBP pt_1": (str(DATA / "openkbp" / "pt_1"), None), "`phantom:head-neck`": ("phantom:head-neck", 2.5)}
TARGET, PIXEL_MM, LUNG_DENSITY = "PTV_TOT_EVAL", 2.5, 0.25


def speed(scratch):
    """The plan is another patient's, so only the time means anything."""
    bixel.run({"method": "recalculate", "case": "phantom:cylinder", "grid_mm": 8, "plan": "example:fields"})  # compiles
    rows = []
    for name, (source, grid_mm) in HEADS.items():
        case = open_case(source, grid_mm)
        centre = case.grid.points_mm(np.concatenate([case.structures[own] for own in case.targets])).mean(axis=0)
        job = {"method": "recalculate", "case": source, "plan": str(PLANS / "head-neck-arcs-plan.dcm")}
        job |= {"grid_mm": grid_mm} if grid_mm else {}
        seconds, megabytes, folder = whole_run(job | {"beams": {"isocentre_mm": centre.tolist()}}, scratch)
        dose_seconds = bixel.Result.open(folder).summary["stages"]["forward"]
        grid = " × ".join(f"{mm:.2g}" for mm in case.grid.spacing_mm[::-1])
        rows.append([name, f"{grid} mm", f"{dose_seconds:.0f} s", f"{seconds:.0f} s", f"{megabytes:,.0f} MB"])
    print_table(["case", "grid", "dose", "whole run", "memory"], rows)


def breast_case(path, coarser=1):
    """The plan came with its structures and no CT: water in the body, and lung in the lungs."""
    drawn = pydicom.dcmread(PLANS / "breast-structures.dcm", force=True)
    names = {roi.ROINumber: roi.ROIName for roi in drawn.StructureSetROISequence}
    contours = {
        names[roi.ReferencedROINumber]: [
            np.reshape(one.ContourData, (-1, 3)).astype(float) for one in roi.ContourSequence
        ]
        for roi in drawn.ROIContourSequence
    }
    outline = np.concatenate(contours["BODY"])
    z, pixel = np.unique(outline[:, 2].round(2))[::coarser], coarser * PIXEL_MM
    x, y = (np.arange(mm.min() - 5, mm.max() + 5, pixel) for mm in outline.T[:2])
    plane, masks = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2), {}
    for name in ("BODY", "LUNG_LEFT", "LUNG_RIGHT", "HEART", TARGET):
        masks[name] = np.zeros((len(z), len(y), len(x)), dtype=bool)
        for corners in contours[name]:  # one within another is a hole
            for layer in np.flatnonzero(np.abs(z - corners[0, 2]) < 0.1):
                masks[name][layer] ^= Polygon(corners[:, :2]).contains_points(plane).reshape(len(y), len(x))
    density = np.where(masks["LUNG_LEFT"] | masks["LUNG_RIGHT"], LUNG_DENSITY, 1.0 * masks["BODY"])
    spacing, origin = (np.diff(z).mean(), pixel, pixel), (z[0], y[0], x[0])
    assert np.ptp(np.diff(z)) < 0.02
    return bixel.Case.from_arrays(
        path, density=density, spacing_mm=spacing, origin_mm=origin, masks=masks, targets=[TARGET]
    )


def breast(scratch):
    case = breast_case(Path(scratch, "breast.zarr"))
    job = {"method": "recalculate", "case": case, "plan": PLANS / "breast-arcs-plan.dcm", "prescription": {TARGET: 50}}
    result, metrics = bixel.run(job), ("Dmean", "D95%", "D50%", "D5%")
    rows = [
        [name, *(f"{result.metric(name, metric):.1f}" for metric in metrics)]
        for name in (TARGET, "LUNG_LEFT", "LUNG_RIGHT", "HEART")
    ]
    print(f"On {result.treatments[0].machine}, with a grid of {case.grid.spacing_mm[::-1]} mm")
    print_table(["Gy", *metrics], rows)


if __name__ == "__main__":
    print_hardware()
    with tempfile.TemporaryDirectory() as folder:
        for part in sys.argv[1:] or ("speed", "breast"):
            {"speed": speed, "breast": breast}[part](folder)
