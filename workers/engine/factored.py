"""The pencil beam without a matrix. A point's dose is Σₖ wₖ·Pₖ(u, v): three weights, for its depth and its distance,
times three planes. So a point takes 12 bytes: its pixel, two 8-bit fractions of a pixel, and three 16-bit weights.
Points that the beam does not reach take none."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Floats, Image, Indices, Singles
from bixel.datasets.linac.machine import Machine
from bixel.solvers.compiled import kernel
from bixel.workers import lanes
from bixel.workers.engine import pencil
from bixel.workers.engine.fans import Edges, Fans
from bixel.workers.engine.planes import RIM_MM, Planes, Precision
from bixel.workers.engine.rays import View

Records = NDArray[np.uint16]  # points × 6
Runs = NDArray[np.int32]  # (first point, count) of each stretch of points that has records
RECORD_BYTES = 12
_PIXEL_BYTES = 16


@dataclass(frozen=True, eq=False)
class Factored:
    planes: Planes
    records: Records
    runs: Runs
    points: int
    scale: float  # of the weights
    ssd: int  # which of the machine's kernels

    @classmethod
    def of(
        cls,
        machine: Machine,
        seen: Singles,
        depths: tuple[Singles, float],
        edges_mm: Edges,
        precision: Precision,
    ) -> Self:
        """From the points' radiological depths with the source-to-surface distance, and the cells' edges (u, v)."""
        weights, ssd = pencil.depth_weights(machine, seen, depths[0]), pencil.nearest_ssd(machine, depths[1])
        # A power of two, so that a point's rounding hardly ever depends on which others are asked for.
        scale = 2.0 ** math.ceil(math.log2(float(weights.max(initial=0)) or 1.0)) / 65535
        planes = Planes(machine, ssd, *edges_mm, precision)
        records, places = np.zeros((len(seen), 6), dtype=np.uint16), (planes.u.places, planes.v.places)
        _pack(seen, weights, 1 / scale, planes.corner_mm, planes.pixel_mm, *places, records.view(np.uint32))
        whole = cls(planes, records, np.array([[0, len(seen)]], dtype=np.int32), len(seen), scale, ssd)
        reached = np.count_nonzero(depths[0] >= 0)
        return whole if reached > 0.9 * len(seen) else whole.only(np.arange(len(seen)), len(seen))

    @classmethod
    def traced(
        cls, image: Image, machine: Machine, view: View, seen: Singles, edges_mm: Edges, precision: Precision
    ) -> Self:
        fans = Fans.of(image, view, edges_mm, RIM_MM, min(precision.reach_mm, machine.radii_mm[-1]))
        return cls.of(machine, seen, fans.depths(seen), edges_mm, precision)

    @property
    def nbytes(self) -> int:
        return self.records.nbytes + self.runs.nbytes

    def only(self, places: Indices, points: int) -> Self:
        """`places` has each point's new number, rising, or −1."""
        records, runs = _kept(self.records, self.runs, places)
        return replace(self, records=records, runs=runs, points=points)

    def add_dose(self, fluence: Floats, dose: Singles) -> None:
        planes = self.planes.of((self.scale * fluence).astype(np.float32))
        _gather(self.records, self.runs, planes, np.empty((*self.planes.shape, 4), dtype=np.float32), dose)

    def dose(self, fluence: Floats) -> Singles:
        self.add_dose(fluence, dose := np.zeros(self.points, dtype=np.float32))
        return np.maximum(dose, 0, out=dose)

    def gradient(self, y: Singles, squared: bool = False) -> Floats:
        """The adjoint of `add_dose`, as a map."""
        _scatter(self.records, self.runs, y, squared, planes := np.empty((3, *self.planes.shape), dtype=np.float32))
        if squared:
            return self.scale**2 * self.planes.squared_adjoint(planes).astype(np.float64)
        return self.scale * self.planes.adjoint(planes).astype(np.float64)


@kernel
def _pack(
    seen: Singles, weights: Singles, steps: float, corner: Floats, pixel: float, us: Singles, vs: Singles, words: Any
) -> None:
    """`words` are the records, as zeros in 32 bits."""
    u0, v0, per_mm, width, one = corner[0], corner[1], 1 / pixel, int(us[-1]) + 1, np.uint64(1)
    for n in range(len(seen)):
        a, b = (seen[n, 0] - u0) * per_mm, (seen[n, 1] - v0) * per_mm
        if 0 <= a < len(us) - 2 and 0 <= b < len(vs) - 2:
            at_u, at_v = np.uint64(int(a)), np.uint64(int(b))
            a = us[at_u] + (a - int(a)) * (us[at_u + one] - us[at_u])
            b = vs[at_v] + (b - int(b)) * (vs[at_v + one] - vs[at_v])
            i, j = int(a), int(b)
            w0, w1, w2 = max(weights[n, 0], 0), max(weights[n, 1], 0), max(weights[n, 2], 0)
            words[n, 0] = j * width + i
            words[n, 1] = int(255 * (a - i) + 0.5) + (int(255 * (b - j) + 0.5) << 8) + (int(steps * w0 + 0.49) << 16)
            words[n, 2] = int(steps * w1 + 0.49) + (int(steps * w2 + 0.49) << 16)


@lanes.operation(lanes.LANES_TYPE, types.int64, types.boolean)
def _corner_weights(builder: Any, address: Any, squared: Any) -> Any:
    """From a record: the weight of each plane in each of the four pixels around its point."""

    def loaded(offset: int, bits: int, count: int, order: list[int]) -> Any:
        whole = lanes.load(builder, builder.add(address, address.type(offset)), ir.VectorType(ir.IntType(bits), count))
        values = builder.sitofp(builder.zext(whole, ir.VectorType(ir.IntType(32), count)), ir.VectorType(single, count))
        return lanes.shuffle(builder, values, ir.Constant(values.type, None), order)

    def constant(values: list[float]) -> Any:
        return ir.Constant(ir.VectorType(single, 16), values)

    single = ir.FloatType()
    weights = loaded(4, 16, 4, [1, 2, 3, 4] * 4)  # 4 is the second vector's 0
    weights = builder.select(squared, builder.fmul(weights, weights), weights)
    for fraction, far in enumerate(([0, 1, 0, 1], [0, 0, 1, 1])):
        slope = constant([(2 * side - 1) / 255 for side in far for _ in range(4)])
        share = builder.fmul(loaded(4, 8, 4, [fraction] * 16), slope, flags=["contract"])
        start = constant([1.0 - side for side in far for _ in range(4)])
        weights = builder.fmul(weights, builder.fadd(share, start, flags=["contract"]))
    return weights


def _kept(records: Records, runs: Runs, places: Indices) -> tuple[Records, Runs]:
    """The records that have a weight and a place."""
    kept, new_runs = np.empty_like(records), np.empty((len(records), 2), dtype=np.int32)
    count, stretches = _keep(records.view(np.uint32), runs, places, kept.view(np.uint32), new_runs)
    return kept[:count].copy(), new_runs[:stretches].copy()


@kernel
def _keep(words: Any, runs: Runs, places: Indices, kept: Any, new_runs: Runs) -> tuple[int, int]:
    count, stretches, n, following = 0, 0, 0, -1
    for run in range(len(runs)):
        for point in range(runs[run, 0], runs[run, 0] + runs[run, 1]):
            if places[point] >= 0 and (words[n, 1] >> 16 or words[n, 2]):
                if places[point] != following:
                    new_runs[stretches, 0], new_runs[stretches, 1] = places[point], 0
                    stretches += 1
                kept[count, 0], kept[count, 1], kept[count, 2] = words[n, 0], words[n, 1], words[n, 2]
                new_runs[stretches - 1, 1] += 1
                count, following = count + 1, places[point] + 1
            n += 1
    return count, stretches


@kernel
def _gather(records: Records, runs: Runs, planes: Singles, pixels: Singles, dose: Singles) -> None:
    """`pixels` is room for the three planes side by side, and a spare 0."""
    for j in range(len(pixels)):
        for i in range(np.uint64(pixels.shape[1])):
            pixels[j, i, 0], pixels[j, i, 1] = planes[0, j, i], planes[1, j, i]
            pixels[j, i, 2], pixels[j, i, 3] = planes[2, j, i], 0
    record, first, below = np.int64(records.ctypes.data), np.int64(pixels.ctypes.data), _PIXEL_BYTES * pixels.shape[1]
    for run in range(len(runs)):
        for n in range(np.uint64(runs[run, 0]), np.uint64(runs[run, 0] + runs[run, 1])):
            at = first + _PIXEL_BYTES * lanes.load_index(record)
            dose[n] += lanes.total(_corner_weights(record, False) * lanes.load_halves(at, at + below))
            record += RECORD_BYTES


@kernel
def _scatter(records: Records, runs: Runs, y: Singles, squared: bool, planes: Singles) -> None:
    """`corners` holds, for each pixel, what its points give to the four around them. Added straight to the planes,
    each point's sums would have to wait for those of its neighbour, which they overlap."""
    corners = np.zeros((*planes.shape[1:], 16), dtype=np.float32)
    record, first = np.int64(records.ctypes.data), np.int64(corners.ctypes.data)
    for run in range(len(runs)):
        for n in range(np.uint64(runs[run, 0]), np.uint64(runs[run, 0] + runs[run, 1])):
            if y[n] != 0:
                at = first + 4 * _PIXEL_BYTES * lanes.load_index(record)
                weights = _corner_weights(record, squared)
                lanes.store_singles(at, lanes.load_singles(at) + weights * y[n])
            record += RECORD_BYTES
    for j in range(planes.shape[1]):
        for i in range(planes.shape[2]):
            # The last row and the last column hold no point, so they stand in for those before the first.
            own, left, above, both = corners[j, i], corners[j, i - 1], corners[j - 1, i], corners[j - 1, i - 1]
            for k in range(3):
                planes[k, j, i] = own[k] + left[4 + k] + above[8 + k] + both[12 + k]
