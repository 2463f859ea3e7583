"""A beam's dose matrix, written straight into blocks."""

import math

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Floats, Image, Indices, Singles
from bixel.datasets.errors import InputError
from bixel.datasets.linac.machine import Machine
from bixel.datasets.store.arrays import aligned_empty
from bixel.datasets.store.blocks import LANES, Blocks
from bixel.solvers.compiled import kernel
from bixel.workers import lanes
from bixel.workers.engine import pencil, rays
from bixel.workers.engine.beamlets import lattice_of
from bixel.workers.engine.fans import Fans
from bixel.workers.engine.off_axis import shaded

_LARGEST = 65535


def dose_matrix(
    image: Image,
    machine: Machine,
    view: rays.View,
    seen: Singles,
    positions_mm: Floats,
    beamlet_mm: float,
    cutoff_mm: float,
) -> Blocks:
    """The dose to each of the points `seen` from each beamlet within `cutoff_mm` of it in the isocentre plane.

    Entries are uint16 multiples of one step, a 65,535th of the largest possible entry.
    """
    numbers, corner = lattice_of(positions_mm, beamlet_mm)
    steps = (positions_mm - corner) / beamlet_mm
    if np.abs(steps - np.rint(steps)).max() > 1e-3 or np.count_nonzero(numbers >= 0) < len(positions_mm):
        raise ValueError(f"Beamlets must stand on distinct points of one lattice of {beamlet_mm:g} mm.")
    field = np.stack([corner, positions_mm.max(axis=0)], axis=1)
    depths, ssd_mm = Fans.of(image, view, (field[0], field[1]), cutoff_mm, 0).depths(seen)
    weights = pencil.depth_weights(machine, seen, depths)
    table = pencil.phase_table(machine, pencil.nearest_ssd(machine, ssd_mm), beamlet_mm, cutoff_mm)
    peaks = np.abs(table).max(axis=(0, 1, 3, 4))
    open_before = np.pad((numbers >= 0).cumsum(axis=0).cumsum(axis=1), ((1, 0), (1, 0)))
    places, boxes, most, peak = _place(seen, weights, corner, beamlet_mm, table, peaks, open_before)
    if most >= 2**31 - 1:
        raise InputError("One beam's matrix would pass 2³¹ blocks. Use a coarser grid_mm, beamlet_mm or cutoff_mm.")
    scale = (peak or 1.0) * 1.0001 / _LARGEST
    indptr = np.empty(len(boxes) + 1, dtype=np.int32)
    indices, data = np.empty(most + 1, dtype=np.int32), aligned_empty((most + 1, LANES), np.uint16)
    sums = aligned_empty((numbers.size, LANES), np.float32)
    _fill(places, boxes, weights, 1 / scale, table, numbers, sums, indptr, indices, data)
    blocks = Blocks(indptr, indices[: indptr[-1]], data[: indptr[-1]], len(positions_mm), scale)
    return shaded(blocks, machine, seen, positions_mm, beamlet_mm)


@kernel
def _place(
    seen: Singles, weights: Singles, corner: Floats, pitch: float, table: Singles, peaks: Singles, open_before: Indices
) -> tuple[NDArray[np.int32], Indices, int, float]:
    """Each voxel's first beamlet and phase along u and v; each block's box of beamlets; and two upper bounds, on the
    number of blocks and on the entries."""
    phases, width = table.shape[0], table.shape[3]
    rows, columns = open_before.shape[0] - 1, open_before.shape[1] - 1
    places = np.full((len(seen), 4), -1, dtype=np.int32)
    boxes = np.zeros((-(-len(seen) // LANES), 4), dtype=np.int64)
    most, peak = 0, 0.0
    for block in range(len(boxes)):
        left, right, low, high = columns, 0, rows, 0
        for n in range(LANES * block, min(len(seen), LANES * block + LANES)):
            largest = weights[n, 0] * peaks[0] + weights[n, 1] * peaks[1] + weights[n, 2] * peaks[2]
            if largest <= 0:
                continue
            peak = max(peak, largest)
            u, v = (seen[n, 0] - corner[0]) / pitch + 0.5 / phases, (seen[n, 1] - corner[1]) / pitch + 0.5 / phases
            i, j = math.floor(u), math.floor(v)
            p, q = min(int((u - i) * phases), phases - 1), min(int((v - j) * phases), phases - 1)
            i, j = i - (width // 2 - 1), j - (width // 2 - 1)
            places[n, 0], places[n, 1], places[n, 2], places[n, 3] = i, j, p, q
            left, right, low, high = min(left, i), max(right, i + width), min(low, j), max(high, j + width)
        left, right, low, high = max(left, 0), min(right, columns), max(low, 0), min(high, rows)
        if left < right and low < high:
            boxes[block, 0], boxes[block, 1], boxes[block, 2], boxes[block, 3] = left, right, low, high
            most += (
                open_before[high, right] - open_before[low, right] - open_before[high, left] + open_before[low, left]
            )
    return places, boxes, most, peak


@kernel
def _fill(
    places: NDArray[np.int32],
    boxes: Indices,
    weights: Singles,
    steps_per_gy: float,
    table: Singles,
    numbers: NDArray[np.int32],
    sums: Singles,
    indptr: NDArray[np.int32],
    indices: NDArray[np.int32],
    data: NDArray[np.uint16],
) -> None:
    phases, width = table.shape[0], table.shape[3]
    plane = np.uint64(width * width)
    values, flat = table.reshape(-1), sums.reshape(-1)
    count = indptr[0] = 0
    for block in range(len(boxes)):
        left, right, low, high = boxes[block, 0], boxes[block, 1], boxes[block, 2], boxes[block, 3]
        span = right - left
        flat[: LANES * span * (high - low)] = 0
        for n in range(LANES * block, min(len(places), LANES * block + LANES) if span else 0):
            i, j, p, q = places[n, 0], places[n, 1], places[n, 2], places[n, 3]
            if p < 0:
                continue
            w0 = np.float32(steps_per_gy * weights[n, 0])
            w1 = np.float32(steps_per_gy * weights[n, 1])
            w2 = np.float32(steps_per_gy * weights[n, 2])
            start, stop = max(i, left), min(i + width, right)
            for row in range(max(j, low), min(j + width, high)):
                source = np.uint64(((q * phases + p) * 3 * width + row - j) * width + start - i)
                target = np.uint64(LANES * ((row - low) * span + start - left) + n % LANES)
                for a in range(np.uint64(max(0, stop - start))):
                    at = source + a
                    dose = w0 * values[at] + w1 * values[at + plane] + w2 * values[at + plane + plane]
                    flat[target + np.uint64(LANES) * a] = max(dose, np.float32(0))
        address = np.int64(sums.ctypes.data)
        for row in range(low, high):
            for column in range(left, right):
                doses = lanes.load_singles(address)
                address += 4 * LANES
                indices[count] = numbers[row, column]
                lanes.store_shorts(np.int64(data.ctypes.data) + 2 * LANES * count, doses)
                count += (numbers[row, column] >= 0) & lanes.any_above(doses, 0.5)
        indptr[block + 1] = count
