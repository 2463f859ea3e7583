"""A machine commissioned from the Monte Carlo doses of the 20 and 100 mm fields in water, against the 50 mm field's."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy import ndimage

import bixel
from benchmarks.common import DATA, print_table

UNIT = 0.125  # Gy per 100 MU in one unit of Monte Carlo's dose: any factor would do
FROM_MM = 15


def table(folder, side, kind):
    return np.genfromtxt(folder / f"water_{side}_{kind}.csv", delimiter=",", names=True)


def commissioned(folder, scratch):
    """The files as they are, below a line on their set-up. Of their two columns of doses, the first is read."""
    for side in (20, 100):
        for kind in ("depth", "profiles"):
            text = (folder / f"water_{side}_{kind}.csv").read_text()
            (scratch / f"{side}_{kind}.csv").write_text(f"Field {side} mm; SSD 900 mm\n{text}")
    rows = table(folder, 100, "depth")
    near = np.abs(rows["depth_mm"] - 100) < 30
    dose = np.exp(np.polyval(np.polyfit(rows["depth_mm"][near], np.log(rows["dose_wide"][near]), 2), 100))
    with warnings.catch_warnings(action="ignore", category=bixel.InputWarning):
        calibration = {"setup": "sad", "depth_mm": 100, "cgy_per_mu": UNIT * dose}
        return bixel.commission(scratch, scratch / "machine.toml", absolute=True, **calibration)


def prediction(folder, scratch, machine):
    """Each curve's name, and for each point: Monte Carlo's dose, Bixel's, and whether Bixel has the first within 2 mm.

    Doses are in percent of Monte Carlo's, at its maximum or on the axis. Bixel's are averaged over the same bins.
    """
    step, across, shape = 1.25, 60, (24, 240, 120)
    origin = step * (0.5 - np.array([12, 0, across]))
    water = np.ones(shape)
    case = bixel.Case.from_arrays(
        scratch / "tank.zarr", density=water, spacing_mm=(step,) * 3, origin_mm=origin, grid_mm=step
    )
    beams = {"gantry": [0], "isocentre_mm": [0, 100, 0], "beamlet_mm": 10, "machine": str(machine)}
    dose = bixel.calculate(case, beams, [np.ones((5, 5))]) / UNIT
    rows = table(folder, 50, "depth")
    axis = dose[8:16, :, across - 4 : across + 4].mean(axis=(0, 2)).reshape(-1, 2).mean(axis=1)
    curves = {"depth dose": (rows["depth_mm"], rows["dose_wide"], axis, FROM_MM)}
    rows = table(folder, 50, "profiles")
    for depth in (100, 160):
        own, layer = rows[rows["depth_mm"] == depth], round(depth / step)
        ours = dose[10:14, layer - 4 : layer + 4, across : across + len(own)].mean(axis=(0, 1))
        curves[f"profile, {depth} mm deep"] = own["x_mm"], own["dose"], ours, 0
    for name, (places, theirs, ours, start) in curves.items():
        near = np.interp(places + np.linspace(-2, 2, 41)[:, None], places, ours)
        close = (near.min(axis=0) <= theirs) & (theirs <= near.max(axis=0))
        full, judged = ndimage.uniform_filter1d(theirs, 3).max(), places >= start
        yield name, places[judged], 100 * theirs[judged] / full, 100 * ours[judged] / full, close[judged]


def main():
    folder, rows = DATA / "monte-carlo", []
    with tempfile.TemporaryDirectory() as scratch:
        machine = commissioned(folder, Path(scratch)).machine
        for name, _, theirs, ours, close in prediction(folder, Path(scratch), machine):
            errors, inside = np.where(close, 0, ours - theirs), theirs > (0 if "dose" in name else 90)
            local = 100 * (ours / theirs - 1)[inside]
            passed = f"{np.count_nonzero(np.abs(errors) <= 2)} of {len(errors)}"
            rows.append([name, passed, f"{max(errors, key=abs):+.1f}%", f"{local.mean():+.1f}%", f"{local.std():.1f}%"])
    print_table(["50 mm field", "within 2% or 2 mm", "worst", "mean local error in the field", "its deviation"], rows)


if __name__ == "__main__":
    main()
