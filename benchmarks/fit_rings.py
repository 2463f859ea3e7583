"""Fit the rings of workers/engine/cones.py to the Monte Carlo point kernel. No test dose is read."""

import numpy as np
from scipy import optimize, special

from benchmarks.common import DATA, print_table

# Where each fit starts, (degrees, per mm), and the widths in mm of the beams that it must get right.
PARTS = {
    "primary": ([(12, 0.2), (25, 0.6), (33, 0.25), (60, 0.4), (65, 1.5), (120, 1.0)], np.geomspace(0.4, 40, 12)),
    "scatter": ([(12, 0.004), (30, 0.005), (55, 0.007), (80, 0.012), (130, 0.015)], np.geomspace(6, 150, 10)),
}


def kernel_points(part, samples=4):
    """The kernel as points: polar angle, radius in mm and share of the terma."""
    cells = np.genfromtxt(DATA / "monte-carlo" / "kernel.csv", delimiter=",", names=True)
    steps = (np.arange(samples)[:, None] + 0.5) / samples
    angle = np.radians(cells["angle_low_deg"] + steps * (cells["angle_high_deg"] - cells["angle_low_deg"]))
    radius = cells["radius_low_mm"] + steps * (cells["radius_high_mm"] - cells["radius_low_mm"])
    return [array.ravel() for array in np.broadcast_arrays(angle[:, None], radius, cells[part] / samples**2)]


def responses(angle, radius, share, widths):
    """The dose on the axis of Gaussian beams, from the terma on one side of a soft plane at each of many depths."""
    across = np.exp(-0.5 * (radius * np.sin(angle) / widths[:, None]) ** 2)
    planes = np.concatenate([-widths, [0], widths])[:, None]
    along = special.expit((planes - radius * np.cos(angle)) / (0.25 * np.abs(planes) + widths[0] / 2))
    return (across * share) @ along.T


def fit(part):
    start, widths = PARTS[part]
    points = kernel_points(part)
    wanted, total = responses(*points, widths), points[2].sum()
    edges = np.append(0, np.geomspace(0.01, 600, 300))  # the kernel ends at 600 mm

    def misfit(numbers):
        angle, rate, weight = np.exp(numbers).reshape(3, -1, 1)
        shares = -weight * np.diff(np.exp(-rate * edges))
        rings = np.broadcast_arrays(np.radians(angle), (edges[1:] + edges[:-1]) / 2, shares)
        return (responses(*(array.ravel() for array in rings), widths) - wanted).ravel() / total

    first = np.log([*np.transpose(start), np.full(len(start), total / len(start))]).ravel()
    # A slight pull toward the start keeps rings that are nearly alike apart.
    found = optimize.least_squares(lambda x: np.append(misfit(x), 3e-3 * (x - first)), first, max_nfev=60)
    print(f"{part}: the largest misfit is {np.abs(misfit(found.x)).max():.2%} of its energy\n")
    rows = [[f"{value:.4g}" for value in ring] for ring in np.exp(found.x).reshape(3, -1).T]
    print_table(["degrees", "per mm", "share of the terma"], rows)


if __name__ == "__main__":
    for name in PARTS:
        fit(name)
