"""The corrected pencil beam against a brute-force superposition of the point kernel, in more shapes than slabs.

The reference shares no code with the engine. It takes all 48 × 24 cells of the kernel, polyenergetic terma, and
straight lines through the exact shapes. Both are compared as ratios to their own dose in water.
"""

from typing import NamedTuple

import numba
import numpy as np

from benchmarks.common import DATA, print_table
from benchmarks.monte_carlo import doses
from bixel.datasets.anatomy.grid import Grid, Image
from bixel.datasets.linac.geometry import beam_axes
from bixel.workers.engine.rays import View

ISOCENTRE = np.array([0.0, 100.0, 0.0])


class Shape(NamedTuple):
    """A slab in a water cube. Lengths are in mm."""

    density: float
    start: float = 50.0
    stop: float = 150.0
    right: float = 150.0  # the slab ends at this x
    tumour: float = 0.0  # the radius of a ball of water at the isocentre


@numba.njit
def density(shape, x, y, z):
    if abs(x) > 150 or abs(z) > 150 or not 0 < y < 300:
        return 0.0
    if not shape.start < y < shape.stop or x > shape.right or x * x + (y - 100) ** 2 + z * z < shape.tumour**2:
        return 1.0
    return shape.density


@numba.njit
def terma_on_fan(shape, source, axes, half, mu, energy):
    """On a lattice of 1 mm in (u, v), which covers the field, and in t, from 800 mm."""
    terma = np.zeros((2 * half, 2 * half, 450))
    by_depth = np.array([(energy * mu * np.exp(-mu * d / 10)).sum() for d in range(9000)])
    for i in range(2 * half):
        for j in range(2 * half):
            ray = axes[2] + ((i + 0.5 - half) * axes[0] + (j + 0.5 - half) * axes[1]) / 1000
            stretch, depth = np.sqrt((ray * ray).sum()), 0.0
            for k in range(450):
                t = 800.5 + k
                step = stretch * density(shape, source[0] + t * ray[0], source[1] + t * ray[1], source[2] + t * ray[2])
                terma[i, j, k] = by_depth[int(10 * depth + 5 * step)] * (1000 / t / stretch) ** 2
                depth += step
    return terma


@numba.njit
def gather(shape, source, axes, terma, point, radii, absorbed):
    half, dose = len(terma) // 2, 0.0
    for cone in range(48):
        for turn in range(48):
            polar, azimuth = np.radians(3.75 * (cone + (turn * 0.618) % 1)), 2 * np.pi * (turn + cone * 0.382) / 48
            way = np.cos(polar) * axes[2] + np.sin(polar) * (np.cos(azimuth) * axes[0] + np.sin(azimuth) * axes[1])
            seen, turned, r, mass = axes @ (point - source), axes @ way, 0.0, 0.0
            while r < 350:
                step = 0.25 + r / 50
                s, r, before = r + step / 2, r + step, mass
                mass += step * density(shape, point[0] - s * way[0], point[1] - s * way[1], point[2] - s * way[2])
                t = seen[2] - s * turned[2]
                u, v = (seen[0] - s * turned[0]) * 1000 / t, (seen[1] - s * turned[1]) * 1000 / t
                if abs(u) < half and abs(v) < half and 800 < t < 1250:
                    # The kernel is tilted to the ray that released the energy.
                    cos = (u * turned[0] + v * turned[1] + 1000 * turned[2]) / np.sqrt(u * u + v * v + 1e6)
                    own = min(int(np.degrees(np.arccos(min(max(cos, -1), 1))) / 3.75), 47)
                    share = np.interp(mass, radii, absorbed[own]) - np.interp(before, radii, absorbed[own])
                    share *= np.sin(polar) / np.sin(np.radians(3.75 * (own + 0.5)))
                    dose += share * terma[int(u + half), int(v + half), int(t - 800)]
    return dose / 48


def brute_force(folder, shape, view, side, points):
    cells, spectrum, water = (
        np.genfromtxt(folder / f"{name}.csv", delimiter=",", names=True)
        for name in ("kernel", "spectrum", "water_coefficients")
    )
    mev = (spectrum["low_mev"] + spectrum["high_mev"]) / 2
    mu = np.interp(mev, water["energy_mev"], water["mu_over_rho_cm2_g"]) / 10
    terma = terma_on_fan(shape, view.source_mm, view.axes, side // 2, mu, mev * spectrum["fraction_of_photons"])
    radii = np.append(0, cells["radius_high_mm"][:24])
    absorbed = np.pad((cells["primary"] + cells["scatter"]).reshape(48, 24).cumsum(axis=1), ((0, 0), (1, 0)))
    return np.array([gather(shape, view.source_mm, view.axes, terma, point, radii, absorbed) for point in points])


def line(xs, ys):
    return np.array([(x, y, 0.0) for x in xs for y in ys])


def along(gantry, distances):
    """Points on a beam's axis, from the isocentre."""
    return ISOCENTRE + np.outer(distances, beam_axes(gantry, 0)[2])


# A name, the shape, field, gantry, voxel and points.
CASES = [
    ("lung slab", Shape(0.25), 20, 0, 2.5, line([0], range(55, 150, 10))),
    ("lung slab", Shape(0.25), 100, 0, 2.5, line([0], range(55, 150, 10))),
    ("half slab, lung side", Shape(0.25, right=0.0), 50, 0, 2.5, line([-15, -10, -5, -2.5], [75, 100, 125])),
    ("half slab, water side", Shape(0.25, right=0.0), 50, 0, 2.5, line([2.5, 5, 10, 15], [75, 100, 125])),
    ("behind the half slab", Shape(0.25, right=0.0), 50, 0, 2.5, line([-15, -5, 5, 15], [155, 165])),
    *(
        ("20 mm tumour in lung", Shape(0.25, tumour=10.0), 30, gantry, voxel, line([-6, 0, 6], [94, 100, 106]))
        for gantry, voxel in ((0, 1.25), (0, 2.5), (0, 5.0), (40, 2.5))
    ),
    ("10 mm tumour in lung", Shape(0.25, tumour=5.0), 20, 0, 2.5, line([-2.5, 0, 2.5], [97.5, 100, 102.5])),
    ("lung slab, oblique", Shape(0.25), 30, 40, 2.5, along(40, range(-55, 90, 10))),
    ("lung of 0.35, 20 to 80 mm", Shape(0.35, 20.0, 80.0), 30, 0, 2.5, line([0], range(25, 100, 10))),
    ("lung of 0.2, 80 to 220 mm", Shape(0.2, 80.0, 220.0), 70, 0, 2.5, line([0], range(85, 240, 20))),
    ("in air, 40 to 60 mm", Shape(0.01, 40.0, 60.0), 20, 0, 2.5, line([0], [45, 50, 55])),
    ("behind air, 30 to 70 mm", Shape(0.001, 30.0, 70.0), 30, 0, 2.5, line([0], np.arange(71.25, 90, 2.5))),
    ("lung of 0.1", Shape(0.1), 50, 0, 2.5, line([0], range(55, 150, 10))),
    ("bone of 1.8", Shape(1.8), 20, 0, 2.5, line([0], range(55, 170, 10))),
    ("bone of 1.8", Shape(1.8), 100, 0, 2.5, line([0], range(55, 170, 10))),
]


@numba.njit
def sampled(shape, xs, ys, zs):
    values = np.empty((len(zs), len(ys), len(xs)), dtype=np.float32)
    for k, j, i in np.ndindex(values.shape):
        values[k, j, i] = density(shape, xs[i], ys[j], zs[k])
    return values


def image_of(shape, voxel_mm):
    grid = Grid.of((round(300 / voxel_mm),) * 3, (voxel_mm,) * 3, np.array([-150, 0, -150]) + voxel_mm / 2)
    return Image(grid, sampled(shape, *(grid.axis_mm(axis) for axis in (2, 1, 0))))


def ratio_errors(folder, shape, side, gantry, voxel, points):
    """At each point, the errors of the pencil beam and of the corrected one in the ratio to their dose in water."""
    view, both = View(beam_axes(gantry, 0), ISOCENTRE, 1000.0), (shape, Shape(1.0))
    theirs = np.divide(*(brute_force(folder, which, view, side, points) for which in both))
    return np.divide(*(doses(image_of(which, voxel), side, points, view) for which in both)) / theirs - 1


def main():
    rows = []
    for name, shape, side, gantry, voxel, points in CASES:
        errors = ratio_errors(DATA / "monte-carlo", shape, side, gantry, voxel, points)
        cells = [f"{error.mean():+.1%} ({error[np.abs(error).argmax()]:+.1%})" for error in errors]
        rows.append([name, side, gantry, voxel, *cells])
    print_table(["where", "field, mm", "gantry", "voxel, mm", "pencil beam: mean (worst)", "corrected"], rows)


if __name__ == "__main__":
    main()
