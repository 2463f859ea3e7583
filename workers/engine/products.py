"""Sums of small matrix products, as one kernel. A dozen calls of BLAS for each beam would queue for Python's lock."""

from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Indices, Singles
from bixel.datasets.store.blocks import LANES
from bixel.solvers.compiled import inlined, kernel
from bixel.workers import lanes


def widened(tables: Any) -> Singles:
    """With zeros after each row, to whole vectors."""
    more = [(0, 0)] * (tables.ndim - 1) + [(0, -tables.shape[-1] % LANES)]
    return np.ascontiguousarray(np.pad(tables, more), dtype=np.float32)


@kernel
def sandwiches(
    lefts: Singles, middles: Singles, sources: Indices, rights: Singles, sums: Singles, places: Indices
) -> None:
    """For each r, add lefts[r] · middles[sources[r]] · rights[r] to sums[places[r]].

    The last two have rows of whole vectors. Columns of `middles` beyond the rows of `rights` are passed over.
    """
    half = np.empty((middles.shape[1], rights.shape[2]), dtype=np.float32)
    for r in range(len(lefts)):
        half[:] = 0
        _add_product(middles[sources[r]], rights[r], half)
        _add_product(lefts[r], half, sums[places[r]])


@inlined
def _add_product(left: Singles, right: Singles, sums: Singles) -> None:
    """Six rows at a time, which fill the registers. Past the end, the last row stands in."""
    last = np.uint64(len(left) - 1)
    for first in range(0, right.shape[1], LANES):
        for row in range(0, len(left), 6):
            a, b, c = np.uint64(row), min(np.uint64(row + 1), last), min(np.uint64(row + 2), last)
            d, e, f = min(np.uint64(row + 3), last), min(np.uint64(row + 4), last), min(np.uint64(row + 5), last)
            s, t, u = _at(sums, a, first), _at(sums, b, first), _at(sums, c, first)
            v, w, x = _at(sums, d, first), _at(sums, e, first), _at(sums, f, first)
            for k in range(np.uint64(len(right))):
                own = _at(right, k, first)
                s, t, u = s + left[a, k] * own, t + left[b, k] * own, u + left[c, k] * own
                v, w, x = v + left[d, k] * own, w + left[e, k] * own, x + left[f, k] * own
            for place, total in ((a, s), (b, t), (c, u), (d, v), (e, w), (f, x)):
                lanes.store_row(sums, np.int64(place), first, total)


@inlined
def _at(table: Singles, row: Any, first: int) -> Any:
    return lanes.load_row(table, np.int64(row), first)
