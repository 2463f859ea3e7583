"""From a structure's contours to a stack of slabs: how thick each is, and which gaps between them are filled."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bixel.datasets.anatomy.grid import Floats, Indices
from bixel.datasets.importers.dicom.between import Blend, between
from bixel.datasets.importers.dicom.plane import Plane, plane_of

SAME_PLANE_MM = 0.06
ON_SLICE = 0.1  # of a slice's thickness
MAX_STEP_MM = 10.0  # of contours with a spacing of their own, and of a gap in what is otherwise drawn on every slice
SPARSE_MM = (15.0, 30.0)  # the least and the most that a gap may be in what is drawn on some slices only
TAPER = 0.8  # of the area one slice further in: the part ends here
MAX_COLUMNS = 8  # a structure with more parts side by side is speckled, and was not drawn by hand
MAX_BLENDS = 100  # in one gap


@dataclass(frozen=True)
class Slabs:
    """Heights are z + slope · (x, y), so that a tilted slice has one height."""

    planes: list[Plane | Blend]
    low_mm: Floats
    high_mm: Floats
    slope: tuple[float, ...]
    bounds_mm: Floats  # the least (x, y), and the greatest
    remarks: list[str]  # what was decided, to follow the structure's name


def slabs_of(
    contours: list[Floats],
    slices_mm: Floats,
    edges_mm: Floats,
    slope: tuple[float, ...] = (0, 0),
    *,
    exclusive: bool = False,
    whole: bool = False,
    complete: bool = False,
) -> Slabs:
    """Contours on the CT's slices take those slices' thickness. Others keep a spacing of their own.

    `exclusive` contours are combined by XOR. A `whole` structure, such as the body, has no parts along z. A
    `complete` one skips no slice, so its gaps are meant.
    """
    heights = np.array([(points @ (*slope, 1)).mean() for points in contours])
    nearest = np.searchsorted(edges_mm[1:-1], heights)
    thickness = np.diff(edges_mm)[nearest]
    on_slices = (np.abs(heights - slices_mm[nearest]) <= np.maximum(ON_SLICE * thickness, SAME_PLANE_MM)).all()
    groups = _grouped(slices_mm[nearest] if on_slices else heights)
    first = [group[0] for group in groups]
    nearest, thickness = nearest[first], thickness[first]
    if on_slices:
        z, low, high = slices_mm[nearest], edges_mm[nearest], edges_mm[nearest + 1]
    else:
        z = heights[first]
        low, high = _own_edges(z, thickness)
    slabs: list[tuple[Plane | Blend, float, float]] = []
    drawn, joined, apart = list[Plane](), 0, []
    columns = _columns(contours, groups)
    for column in np.unique(columns):
        own = {n: [contours[c][:, :2] for c in group if columns[c] == column] for n, group in enumerate(groups)}
        at = np.array([n for n in own if own[n]])
        planes = [plane_of(own[n], exclusive) for n in at]
        drawn += planes
        slabs += zip(planes, low[at], high[at], strict=True)
        if complete:
            continue
        gaps = np.flatnonzero(low[at[1:]] - high[at[:-1]] > 1e-3)
        for k, limit in zip(gaps, _limits(planes, z[at], thickness[at], gaps), strict=True):
            below, above = int(at[k]), int(at[k + 1])
            count = np.clip(round((low[above] - high[below]) / thickness[below]), 1, MAX_BLENDS)
            edges, gap, blends = np.linspace(high[below], low[above], count + 1), z[above] - z[below], []
            if whole or gap <= limit + SAME_PLANE_MM:
                places, sparse = ((edges[:-1] + edges[1:]) / 2 - z[below]) / gap, k - 1 in gaps or k + 1 in gaps
                blends = between(planes[k], planes[k + 1], places, gap * sparse)
            slabs += zip(blends, edges[:-1], edges[1:], strict=False)
            joined += bool(blends)
            apart += [] if blends else [f"{z[below]:g} to {z[above]:g}"]
    remarks = []
    if joined:
        remarks.append(
            f"is not drawn on every slice. It is interpolated across {joined} of {joined + len(apart)} gaps."
        )
    if apart:
        where = ", ".join(apart[:3]) + (" mm and more" if len(apart) > 3 else " mm")
        remarks.append(f"is taken as separate parts, with nothing from z = {where}. If it is one, draw those slices.")
    if any(plane.repeats for plane in drawn):
        remarks.append("has contours that repeat or overlap on a slice. What they enclose counts once.")
    stack, lows, highs = zip(*slabs, strict=True)
    bounds = np.concatenate([plane.bounds_mm for plane in drawn])
    bounds = np.array([bounds.min(axis=0), bounds.max(axis=0)])
    return Slabs(list(stack), np.array(lows), np.array(highs), slope, bounds, remarks)


def _grouped(heights: Floats) -> list[list[int]]:
    """The contours of each plane, by rising height. Heights that differ only by rounding are one."""
    order = np.argsort(heights, kind="stable")
    gaps = np.diff(heights[order])
    usual = float(np.percentile(wide, 75)) if len(wide := gaps[gaps > SAME_PLANE_MM]) else 0.0
    tolerance = max(SAME_PLANE_MM, min(0.25, usual / 8))
    return [group.tolist() for group in np.split(order, np.flatnonzero(gaps > tolerance) + 1)]


def _columns(contours: list[Floats], planes: list[list[int]]) -> Indices:
    """A number for each contour, that tells parts which lie side by side: each may skip slices of its own."""
    boxes = np.array([[points[:, :2].min(axis=0), points[:, :2].max(axis=0)] for points in contours])
    boxes -= boxes.min(axis=(0, 1))
    cells, shadow = (boxes * 255 / max(255.0, boxes.max())).astype(np.int64), np.zeros((256, 256), dtype=bool)
    for (x0, y0), (x1, y1) in cells:
        shadow[x0 : x1 + 1, y0 : y1 + 1] = True
    labels, count = ndimage.label(shadow)
    columns: Indices = labels[tuple(cells[:, 0].T)]
    side_by_side = count <= MAX_COLUMNS and any(np.ptp(columns[plane]) for plane in planes)
    return columns if side_by_side else np.zeros_like(columns)


def _own_edges(z: Floats, thickness: Floats) -> tuple[Floats, Floats]:
    gaps = np.diff(z)
    step = float(np.median(gaps)) if len(gaps) else math.inf
    if step > MAX_STEP_MM:
        step = float(np.median(thickness))
    joined = gaps <= 1.5 * np.maximum(step, np.maximum(thickness[:-1], thickness[1:]))
    reach = np.concatenate([[step], np.where(joined, gaps, step), [step]]) / 2
    return z - reach[:-1], z + reach[1:]


def _limits(planes: list[Plane], z: Floats, thickness: Floats, gaps: Indices) -> list[float]:
    """How long each gap may be, if it is to be slices that were skipped and not the space between two parts."""
    runs, lengths = np.diff([-1, *gaps, len(z) - 1]), np.diff(z)[gaps]
    limits = []
    for k, n in enumerate(gaps):
        if min(runs[k : k + 2]) <= 2:
            usual = np.median(np.delete(lengths, k)) if len(gaps) > 1 else 0
            limits.append(float(np.clip(2.5 * usual, *SPARSE_MM)))
        elif all(_size(planes[end]) < TAPER * _size(planes[inner]) for end, inner in ((n, n - 1), (n + 1, n + 2))):
            limits.append(0)
        else:
            limits.append(max(MAX_STEP_MM, 2 * thickness[n]))
    return limits


def _size(plane: Plane) -> float:
    return float(np.ptp(plane.bounds_mm, axis=0).prod())
