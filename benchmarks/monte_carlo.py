"""The pencil beam, alone and with the density correction, against Monte Carlo doses in slab phantoms."""

import time

import numpy as np
from common import DATA, print_hardware, print_table

from bixel.datasets.geometry import beam_axes
from bixel.datasets.grid import Grid, Image
from bixel.datasets.importers import read_source
from bixel.datasets.machines import load_machine
from bixel.workers.engine import pencil, rays
from bixel.workers.engine.transport import density_correction

SLABS = {"water": (0, 0, 1.0), "lung": (50, 150, 0.25), "gap": (40, 60, 0.01)}  # from, to, density
CASES = [("lung", 20), ("lung", 50), ("lung", 100), ("gap", 20)]
VIEW = rays.View(beam_axes(0, 0), np.array([0.0, 100.0, 0.0]), 1000.0)  # along y, whose zero is the surface


def phantom(density, voxel_mm=2.5):
    """A 300 mm cube whose density is a function of x, y and z."""
    count = round(300 / voxel_mm)
    grid = Grid.of((count,) * 3, (voxel_mm,) * 3, np.array([-150, 0, -150]) + voxel_mm / 2)
    values = density(grid.axis_mm(2), grid.axis_mm(1)[:, None], grid.axis_mm(0)[:, None, None])
    return Image(grid, np.ascontiguousarray(np.broadcast_to(values, grid.shape), dtype=np.float32))


def slab(name):
    start, stop, density = SLABS[name]
    return phantom(lambda x, y, z: np.where((y > start) & (y < stop), density, 1))


def doses(image, side, points, view=VIEW, machine="6MV"):
    """Of a square field at points (..., 3): the pencil beam's, and the corrected one."""
    machine, seen = load_machine(machine), view.project(points.reshape(-1, 3).astype(np.float32))
    depths, _ = rays.depths(image, view, seen, np.array([[-200.0, 200.0]] * 2))
    offsets = np.arange(0, np.abs(seen[:, :2]).max() + 1, 0.25)
    i, j = np.rint(np.abs(seen[:, :2].T) / 0.25).astype(int)
    profiles = pencil.profiles(machine, 0, float(side), offsets)[:, j, i].T
    plain = (pencil.depth_weights(machine, seen, depths) * profiles).sum(axis=1)
    edges = np.array([-side / 2, side / 2])
    corrected = plain + density_correction(image, machine, view, np.ones((1, 1)), edges, edges, seen)
    return np.reshape([plain, corrected], (2, *points.shape[:-1]))


def table(folder, name, side, kind):
    return np.genfromtxt(folder / f"{name}_{side}_{kind}.csv", delimiter=",", names=True)


def axis_errors(folder, name, side):
    """In the slab and in the 20 mm behind it: Monte Carlo's mean ratio to water, and the two engines' errors in it."""
    theirs, water = (table(folder, which, side, "depth") for which in (name, "water"))
    depth, (start, stop, _) = theirs["depth_mm"], SLABS[name]
    points = np.stack(np.meshgrid([0.625, 1.875], depth, [0.625, 1.875], indexing="ij"), axis=-1)
    ours = np.divide(*(doses(slab(which), side, points).mean(axis=(1, 3)) for which in (name, "water")))
    for part in ((depth > start) & (depth < stop), (depth > stop) & (depth < stop + 20)):
        ratio = (theirs["dose"] / water["dose"])[part].mean()
        yield ratio, *(ours[:, part].mean(axis=1) / ratio - 1)


def penumbra(x, dose):
    """From 80% to 20% of the dose on the axis."""
    falling = np.minimum.accumulate(dose / dose[x < max(2.5, x[dose > dose[0] / 2].max() / 4)].mean(), axis=0)
    return np.ptp(np.interp([-0.8, -0.2], -falling, x))


def widening(folder, name, side, depth):
    """How much wider than in water the penumbra is: Monte Carlo's, the pencil beam's and the corrected one's."""
    widths = []
    for which in (name, "water"):
        rows = table(folder, which, side, "profiles")
        x, theirs = (rows[column][rows["depth_mm"] == depth] for column in ("x_mm", "dose"))
        points = np.stack(np.meshgrid(x, depth + np.arange(-3.75, 5, 2.5), [1.25], indexing="ij"), axis=-1)
        widths.append([penumbra(x, dose) for dose in (theirs, *doses(slab(which), side, points).mean(axis=(2, 3)))])
    return np.subtract(*widths)


def seconds_a_beam():
    """Nine beams of 200 × 200 mm on a head and neck patient, for every voxel of the body."""
    patient = read_source(DATA / "openkbp" / "pt_1", None)
    image, edges = rays.cropped(patient.image), np.linspace(-100, 100, 41)
    points = patient.grid.points_mm(patient.structures["Body"]).astype(np.float32)
    centre, times = patient.grid.points_mm(patient.structures["PTV70"]).mean(axis=0), []
    for gantry in range(0, 360, 40):
        view = rays.View(beam_axes(gantry, 0), centre, 1000.0)
        seen, began = view.project(points), time.thread_time()
        density_correction(image, load_machine("6MV"), view, np.ones((40, 40)), edges, edges, seen)
        times.append(time.thread_time() - began)
    return len(points), np.median(times)


def main():
    print_hardware()
    folder, axis, edge = DATA / "monte-carlo", [], []
    for name, side in CASES:
        for where, (ratio, *errors) in zip(("in", "behind"), axis_errors(folder, name, side), strict=True):
            axis.append([f"{where} the {name}", side, f"{ratio:.3f}", *(f"{error:+.1%}" for error in errors)])
        for depth in (100, 160) if name == "lung" else (50, 70):
            edge.append([name, side, depth, *(f"{mm:+.1f}" for mm in widening(folder, name, side, depth))])
    print_table(["on the axis", "field, mm", "Monte Carlo ÷ water", "pencil beam", "corrected"], axis)
    print_table(["slab", "field, mm", "depth, mm", "Monte Carlo", "pencil beam", "corrected"], edge)
    count, seconds = seconds_a_beam()
    print(f"OpenKBP pt_1, {count:,} points: {1000 * seconds:.0f} ms a beam")


if __name__ == "__main__":
    main()
