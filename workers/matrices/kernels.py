"""The passes over blocked dose matrices.

A `table` has one line for each beam: the addresses of its three arrays, the bytes in one block, its first beamlet and
its beamlet count. A kernel works on the row blocks `first` to `last`, so that threads can share a pass by rows.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Floats, Indices, Singles
from bixel.datasets.store.blocks import LANES
from bixel.solvers.compiled import inlined, kernel
from bixel.workers import lanes

_SHORT_BLOCK = 2 * LANES
_SINGLE_BLOCK = 4 * LANES
_DOUBLE_BLOCK = 8 * LANES
_AHEAD = 2048  # bytes; one core's own prefetcher leaves a third of the bandwidth unused


@inlined
def _block(data: int, width: int, k: int) -> Any:
    # The test is the same for a whole beam, so LLVM moves it out of the loops.
    if width == _SHORT_BLOCK:
        return lanes.load_shorts(data + _SHORT_BLOCK * k)
    return lanes.load_singles(data + _SINGLE_BLOCK * k)


@inlined
def _term(indices: int, data: int, width: int, k: int, fluence: int, sum_so_far: Any) -> Any:
    weight = lanes.load_splat(fluence + 4 * lanes.load_index(indices + 4 * k))
    return sum_so_far + _block(data, width, k) * weight


@inlined
def _row_dose(indices: int, data: int, width: int, k: int, stop: int, fluence: int) -> Any:
    # Four sums, because one would wait for its own last addition.
    a = b = c = d = lanes.splat(0.0)
    while k + 4 <= stop:
        for line in range(0, 4 * width, 64):
            lanes.prefetch(data + width * k + _AHEAD + line)
        a = _term(indices, data, width, k, fluence, a)
        b = _term(indices, data, width, k + 1, fluence, b)
        c = _term(indices, data, width, k + 2, fluence, c)
        d = _term(indices, data, width, k + 3, fluence, d)
        k += 4
    while k < stop:
        a = _term(indices, data, width, k, fluence, a)
        k += 1
    return (a + b) + (c + d)


@inlined
def _spread(indices: int, data: int, width: int, begin: int, stop: int, weights: Any, squared: bool, sums: Any) -> None:
    """Add one row block's share of the gradient to each beamlet's 16 sums."""
    for k in range(begin, stop):
        lanes.prefetch(data + width * k + _AHEAD)
        place = sums + _SINGLE_BLOCK * lanes.load_index(indices + 4 * k)
        values = _block(data, width, k)
        if squared:
            values *= values
        lanes.store_singles(place, lanes.load_singles(place) + values * weights)


@inlined
def _reaches(indptr: int, first: int, last: int) -> Any:
    return lanes.load_index(indptr + 4 * first) < lanes.load_index(indptr + 4 * last)


@kernel
def add_dose(table: Indices, scales: Floats, x: Singles, z: Floats, first: int, last: int) -> None:
    """z += A x."""
    for beam in range(len(table)):
        indptr, indices, data, width, column, _ = table[beam]
        fluence = np.int64(x.ctypes.data) + 4 * column
        for row in range(first, last):
            k, stop = lanes.load_index(indptr + 4 * row), lanes.load_index(indptr + 4 * row + 4)
            if k == stop:
                continue
            block_sum = _row_dose(indices, data, width, k, stop, fluence)
            lanes.add_scaled_to_doubles(np.int64(z.ctypes.data) + _DOUBLE_BLOCK * row, block_sum, scales[beam])


@kernel
def add_gradient(
    table: Indices, scales: Floats, y: Floats, size: float, squared: bool, g: Floats, first: int, last: int
) -> None:
    """g += Aᵀ y, or with each entry of A squared. `size` is about the largest |y|, and keeps y in float32's range."""
    # Each beamlet keeps 16 sums, so that lanes are added across once per beamlet and not once per block.
    most = 0
    for beam in range(len(table)):
        most = max(most, table[beam, 5])
    scratch = np.empty(LANES * (most + 1), dtype=np.float32)
    start = (-np.int64(scratch.ctypes.data) % _SINGLE_BLOCK) // 4
    sums = np.int64(scratch.ctypes.data) + 4 * start
    for beam in range(len(table)):
        indptr, indices, data, width, column, beamlets = table[beam]
        scratch[: LANES * (beamlets + 1)] = 0
        for row in range(first, last):
            begin, stop = lanes.load_index(indptr + 4 * row), lanes.load_index(indptr + 4 * row + 4)
            if begin == stop:
                continue
            weights = lanes.load_scaled_doubles(np.int64(y.ctypes.data) + _DOUBLE_BLOCK * row, 1 / size)
            if not lanes.any_above(weights, 1e-25):
                continue
            _spread(indices, data, width, begin, stop, weights, squared, sums)
        factor = size * scales[beam] * (scales[beam] if squared else 1.0)
        for beamlet in range(beamlets):
            g[column + beamlet] += factor * lanes.total(lanes.load_singles(sums + _SINGLE_BLOCK * beamlet))
        scratch[0] = 0  # Numba frees an array after its last use, and does not see uses by address


@kernel
def add_value_and_gradient(
    table: Indices,
    scales: Floats,
    x: Singles,
    layers: Singles,
    signs: Singles,
    tile: int,
    g: Floats,
    first: int,
    last: int,
) -> float:
    """Σ w·(sign·A x − t)₊² over rows and layers, with its gradient added to g. See `bixel.workers.matrices.layers`.

    The dose, penalty and gradient of a `tile` of row blocks follow each other, so that its entries come from memory
    once and from the cache the second time.
    """
    scratch = np.zeros(LANES * (len(x) + tile + 1), dtype=np.float32)
    sums = np.int64(scratch.ctypes.data) + -np.int64(scratch.ctypes.data) % _SINGLE_BLOCK
    pulled, value = np.zeros(tile, dtype=np.bool_), 0.0
    for begin in range(first, last, tile):
        end = min(begin + tile, last)
        doses = sums + _SINGLE_BLOCK * (len(x) - begin)  # by row; each then gives way to its slope
        for row in range(begin, end):
            lanes.store_singles(doses + _SINGLE_BLOCK * row, lanes.splat(0.0))
        for beam in range(len(table)):
            indptr, indices, data, width, column, _ = table[beam]
            fluence, scale = np.int64(x.ctypes.data) + 4 * column, lanes.splat(scales[beam])
            for row in range(begin, end if _reaches(indptr, begin, end) else begin):
                k, stop = lanes.load_index(indptr + 4 * row), lanes.load_index(indptr + 4 * row + 4)
                if k < stop:
                    part, place = _row_dose(indices, data, width, k, stop, fluence), doses + _SINGLE_BLOCK * row
                    lanes.store_singles(place, lanes.load_singles(place) + part * scale)
        for row in range(begin, end):
            dose = lanes.load_singles(doses + _SINGLE_BLOCK * row)
            slopes = loss = lanes.splat(0.0)
            for layer in range(len(signs)):
                at = np.int64(layers.ctypes.data) + 2 * _SINGLE_BLOCK * (row * len(signs) + layer)
                sign = lanes.splat(signs[layer])
                excess = lanes.greatest(0, sign * dose + lanes.load_singles(at))
                pull = excess * lanes.load_singles(at + _SINGLE_BLOCK)
                loss, slopes = loss + pull * excess, slopes + pull * sign
            value += lanes.total(loss)
            lanes.store_singles(doses + _SINGLE_BLOCK * row, slopes)
            pulled[row - begin] = lanes.any_above(slopes, 0.0)
        for beam in range(len(table)):
            indptr, indices, data, width, column, _ = table[beam]
            for row in range(begin, end if _reaches(indptr, begin, end) else begin):
                if pulled[row - begin]:
                    k, stop = lanes.load_index(indptr + 4 * row), lanes.load_index(indptr + 4 * row + 4)
                    slopes = lanes.load_singles(doses + _SINGLE_BLOCK * row)
                    _spread(indices, data, width, k, stop, slopes, False, sums + _SINGLE_BLOCK * column)
    for beam in range(len(table)):
        for column in range(table[beam, 4], table[beam, 4] + table[beam, 5]):
            g[column] += 2 * scales[beam] * lanes.total(lanes.load_singles(sums + _SINGLE_BLOCK * column))
    scratch[0] = 0  # as above
    return value


@kernel
def repack(
    line: Indices,
    rows: Indices,
    kept: NDArray[np.bool_],
    factor: float,
    indptr: NDArray[np.int32],
    columns: NDArray[np.int32],
    out: int,
) -> None:
    """Gather the given rows (sorted) and the kept beamlets of one beam into new, full blocks.

    They go to the address `out` as uint16 of `factor` times their value. `columns` and `out` need room for one block
    more than is made: each block is written and then overwritten unless it counts, which costs less than a branch.
    """
    source, indices, data, width, column, beamlets = line
    # A beamlet gets a slot of sums when it first turns up in a new row block. Slot 0 takes what is not kept.
    scratch = np.zeros(LANES * (beamlets + 3), dtype=np.float32)
    sums = np.int64(scratch.ctypes.data) + -np.int64(scratch.ctypes.data) % _SINGLE_BLOCK
    slots, owners = np.empty(beamlets, dtype=np.int64), np.empty(beamlets + 2, dtype=np.int64)
    for beamlet in range(beamlets):  # array functions would take seconds to compile
        slots[beamlet] = -1 if kept[column + beamlet] else 0
    choices, shares = np.zeros(LANES, dtype=np.int32), np.zeros(LANES, dtype=np.float32)
    count = indptr[0] = 0
    for block in range(len(indptr) - 1):
        used, at, stop = 1, LANES * block, min(len(rows), LANES * block + LANES)
        while at < stop:
            row = rows[at] // LANES
            shares[:] = 0
            while at < stop and rows[at] // LANES == row:
                choices[at % LANES], shares[at % LANES] = rows[at] % LANES, factor
                at += 1
            mask = lanes.load_singles(np.int64(shares.ctypes.data))
            for k in range(lanes.load_index(source + 4 * row), lanes.load_index(source + 4 * row + 4)):
                lanes.prefetch(data + width * k + _AHEAD)
                owner = np.uint64(lanes.load_index(indices + 4 * k))
                fresh = slots[owner] < 0
                slot = slots[owner] = used if fresh else slots[owner]
                owners[np.uint64(used)] = owner
                used += fresh
                values = lanes.permute(_block(data, width, k), np.int64(choices.ctypes.data))
                place = sums + _SINGLE_BLOCK * slot
                lanes.store_singles(place, lanes.load_singles(place) + values * mask)
        for slot in range(1, used):
            values = lanes.load_singles(sums + _SINGLE_BLOCK * slot)
            lanes.store_singles(sums + _SINGLE_BLOCK * slot, lanes.splat(0.0))
            lanes.store_shorts(out + _SHORT_BLOCK * count, values)
            columns[np.uint64(count)] = owners[slot]
            slots[np.uint64(owners[slot])] = -1
            count += lanes.any_above(values, 0.5)
        indptr[block + 1] = count
        scratch[0] = choices[0] = shares[0] = 0  # as above: these are used by address
