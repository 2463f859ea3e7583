"""The pencil beam, alone and with the density correction, against Monte Carlo doses in slab phantoms."""

import time
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from benchmarks.common import DATA, print_hardware, print_table
from bixel.datasets.anatomy.grid import Grid, Image
from bixel.datasets.importers import read_source
from bixel.datasets.linac.geometry import beam_axes
from bixel.datasets.linac.machines import load_machine
from bixel.workers.engine import rays
from bixel.workers.engine.true_dose import Direction

SLABS = {"water": (0, 0, 1.0), "lung": (50, 150, 0.25), "gap": (40, 60, 0.01)}  # from, to, density
CASES = [("lung", 20), ("lung", 50), ("lung", 100), ("gap", 20)]


class Setup(NamedTuple):
    """The phantom turns with the beam, so Monte Carlo's doses hold for every setup. Only the voxels differ."""

    voxel_mm: float = 2.5
    gantry: float = 0.0
    couch: float = 0.0

    @property
    def view(self):
        return rays.View(beam_axes(self.gantry, self.couch), np.array([0.0, 100.0, 0.0]), 1000.0)

    def placed(self, points):
        """From (across, depth, across) in the phantom to the patient's x, y and z."""
        return np.array([0, 100, 0]) + (points - [0, 100, 0]) @ self.view.axes[[0, 2, 1]]


ALIGNED = Setup()
SETUPS = [Setup(1.25), ALIGNED, Setup(3.0), Setup(5.0), Setup(2.5, 30), Setup(2.5, 45, 30), Setup(4.0, 110, 15)]


@lru_cache(maxsize=3)
def slab(name, setup):
    """The 300 mm cube. A voxel that a face cuts has about its mean density."""
    (start, stop, density), (voxel, axes) = SLABS[name], (setup.voxel_mm, setup.view.axes.astype(np.float32))
    counts = 2 * np.ceil(150 * np.abs(axes).sum(axis=0) / voxel - 1e-3).astype(int)
    grid = Grid.of(tuple(counts[::-1]), (voxel,) * 3, (np.array([0, 150, 0]) - voxel * (counts - 1) / 2)[::-1])
    x, y, z = np.ix_(*(grid.axis_mm(axis).astype(np.float32) for axis in range(3)))[::-1]
    shift = 50 * (axes[2] - [0, 1, 0])  # keeps the turned cube in the middle of the grid
    u, v, t = (x * axis[0] + (y - 150) * axis[1] + z * axis[2] for axis in axes)

    def between(values, low, high):
        return np.clip(np.minimum(values - low, high - values) / voxel + 0.5, 0, 1)

    values = between(u, -150, 150) * between(v, -150, 150) * between(t, -150, 150)
    if stop > start:
        values *= 1 + (density - 1) * between(t + 150, start, stop)
    grid = Grid.of(grid.shape, grid.spacing_mm, np.add(grid.origin_mm, shift[::-1]))
    return Image(grid, values.astype(np.float32))


def slab_doses(name, side, points, setup):
    return doses(slab(name, setup), side, setup.placed(points), setup.view)


def doses(image, side, points, view, machine="6MV"):
    """Of a square field at points (..., 3): the pencil beam's, and the corrected one."""
    edges, flat = (np.array([-side / 2, side / 2]),) * 2, points.reshape(-1, 3).astype(np.float32)
    plain, corrected = (
        Direction(image, load_machine(machine), view, edges, transport=transport).dose(np.ones((1, 1)), flat)
        for transport in (False, True)
    )
    return np.reshape([plain, corrected], (2, *points.shape[:-1]))


def table(folder, name, side, kind):
    return np.genfromtxt(folder / f"{name}_{side}_{kind}.csv", delimiter=",", names=True)


def axis_errors(folder, name, side, setup=ALIGNED):
    """In the slab and in the 20 mm behind it: Monte Carlo's mean ratio to water, and the two engines' errors in it."""
    theirs, water = (table(folder, which, side, "depth") for which in (name, "water"))
    depth, (start, stop, _) = theirs["depth_mm"], SLABS[name]
    points = np.stack(np.meshgrid([0.625, 1.875], depth, [0.625, 1.875], indexing="ij"), axis=-1)
    ours = np.divide(*(slab_doses(which, side, points, setup).mean(axis=(1, 3)) for which in (name, "water")))
    for part in ((depth > start) & (depth < stop), (depth > stop) & (depth < stop + 20)):
        ratio = (theirs["dose"] / water["dose"])[part].mean()
        yield ratio, *(ours[:, part].mean(axis=1) / ratio - 1)


def penumbra(x, dose):
    """From 80% to 20% of the dose on the axis."""
    falling = np.minimum.accumulate(dose / dose[x < max(2.5, x[dose > dose[0] / 2].max() / 4)].mean(), axis=0)
    return np.ptp(np.interp([-0.8, -0.2], -falling, x))


def widening(folder, name, side, depth, setup=ALIGNED):
    """How much wider than in water the penumbra is: Monte Carlo's, the pencil beam's and the corrected one's."""
    widths = []
    for which in (name, "water"):
        rows = table(folder, which, side, "profiles")
        x, theirs = (rows[column][rows["depth_mm"] == depth] for column in ("x_mm", "dose"))
        points = np.stack(np.meshgrid(x, depth + np.arange(-3.75, 5, 2.5), [1.25], indexing="ij"), axis=-1)
        ours = slab_doses(which, side, points, setup).mean(axis=(2, 3))
        widths.append([penumbra(x, dose) for dose in (theirs, *ours)])
    return np.subtract(*widths)


def blurred_widening(folder, name, side, depth):
    """Monte Carlo's widening once its point source is blurred to give the machine's penumbra in water."""
    profiles = (table(folder, which, side, "profiles") for which in (name, "water"))
    theirs, water = (rows[rows["depth_mm"] == depth] for rows in profiles)

    def width(rows, sigma):
        return penumbra(rows["x_mm"], ndimage.gaussian_filter1d(rows["dose"], sigma / 1.25))

    points = np.stack(np.meshgrid(water["x_mm"], [depth], [1.25], indexing="ij"), axis=-1)
    wanted = penumbra(water["x_mm"], slab_doses("water", side, points, ALIGNED)[0].ravel())
    sigma = optimize.brentq(lambda sigma: width(water, sigma) - wanted, 0.1, 5)
    return width(theirs, sigma) - wanted


def worst_errors(folder, setup):
    """On the axis in lung, for 20 mm and for wider fields; behind any slab; and in the widening outside the gap."""
    (narrow, *wide, _), behind = np.array([[row[2] for row in axis_errors(folder, *case, setup)] for case in CASES]).T
    places = [(name, side, depth) for name, side in CASES for depth in ((100, 160) if name == "lung" else (70,))]
    theirs, _, ours = np.transpose([widening(folder, *place, setup) for place in places])
    return [max(errors, key=abs) for errors in ([narrow], wide, behind, ours - theirs)]


def seconds_a_beam():
    """Nine beams of 200 × 200 mm on a head and neck patient, for every voxel of the body."""
    patient = read_source(DATA / "openkbp" / "pt_1", None)
    image, edges = rays.cropped(patient.image), np.linspace(-100, 100, 41)
    points = patient.grid.points_mm(patient.structures["Body"]).astype(np.float32)
    centre, times = patient.grid.points_mm(patient.structures["PTV70"]).mean(axis=0), []
    for gantry in range(0, 360, 40):
        view = rays.View(beam_axes(gantry, 0), centre, 1000.0)
        began = time.thread_time()
        Direction(image, load_machine("6MV"), view, (edges, edges)).dose(np.ones((40, 40)), points)
        times.append(time.thread_time() - began)
    return len(points), np.median(times)


def main():
    print_hardware()
    folder, axis, edge = DATA / "monte-carlo", [], []
    for name, side in CASES:
        for where, (ratio, *errors) in zip(("in", "behind"), axis_errors(folder, name, side), strict=True):
            axis.append([f"{where} the {name}", side, f"{ratio:.3f}", *(f"{error:+.1%}" for error in errors)])
        for depth in (100, 160) if name == "lung" else (50, 70):
            widths = *widening(folder, name, side, depth), blurred_widening(folder, name, side, depth)
            edge.append([name, side, depth, *(f"{mm:+.1f}" for mm in widths)])
    print_table(["on the axis", "field, mm", "Monte Carlo ÷ water", "pencil beam", "corrected"], axis)
    engines = ["Monte Carlo", "pencil beam", "corrected", "Monte Carlo, blurred"]
    print_table(["slab", "field, mm", "depth, mm", *engines], edge)
    rows = []
    for setup in SETUPS:
        *errors, mm = worst_errors(folder, setup)
        rows.append([*(f"{value:g}" for value in setup), *(f"{error:+.1%}" for error in errors), f"{mm:+.2f}"])
    print_table(["voxel, mm", "gantry", "couch", "in lung, 20 mm", "in lung, wider", "behind", "widening, mm"], rows)
    count, seconds = seconds_a_beam()
    print(f"OpenKBP pt_1, {count:,} points: {1000 * seconds:.0f} ms a beam")


if __name__ == "__main__":
    main()
