"""The layout of a dose matrix: blocks of 16 voxels × 1 beamlet, which is SciPy's BSR format.

Matrix rows are voxels in the case's `order`. It puts voxels of the same structures together, and neighbours in space
next to each other, so that a beamlet which reaches one voxel of a block reaches most of them.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Grid, Indices
from bixel.datasets.errors import InputError

LANES = 16
SKETCH_BEAMS, SKETCH_COLUMNS = 12, 64


@dataclass(frozen=True)
class Blocks:
    """One beam's matrix. Entry (16·r + lane, indices[k]) is scale·data[k, lane], for indptr[r] ≤ k < indptr[r + 1]."""

    indptr: NDArray[np.int32]
    indices: NDArray[np.int32]
    data: NDArray[Any]  # float32 when imported, uint16 when computed
    beamlets: int
    scale: float = 1.0

    @property
    def nbytes(self) -> int:
        return self.indptr.nbytes + self.indices.nbytes + self.data.nbytes

    def places(self, row_blocks: Indices) -> tuple[Indices, Indices]:
        """For each block in the given rows of blocks: which of those it is in, and its k."""
        starts = self.indptr[row_blocks].astype(np.int64)
        counts = self.indptr[row_blocks + 1] - starts
        owners = np.repeat(np.arange(len(counts)), counts)
        return owners, np.arange(len(owners)) + (starts + counts - np.cumsum(counts))[owners]

    def only(self, row_blocks: Indices) -> "Blocks":
        """The given rows of blocks, one under another."""
        owners, places = self.places(row_blocks)
        indptr = np.searchsorted(owners, np.arange(len(row_blocks) + 1)).astype(np.int32)
        return Blocks(indptr, self.indices[places], self.data[places], self.beamlets, self.scale)

    def to_sparse(self, order: Indices, voxels: int) -> Any:
        """SciPy CSR in float64, with one row for each voxel of the case."""
        from scipy import sparse

        shape = (LANES * (len(self.indptr) - 1), self.beamlets)
        values = self.data.astype(np.float64)[:, :, None] * self.scale
        rows = sparse.bsr_array((values, self.indices, self.indptr), shape=shape).tocoo()
        kept = rows.data != 0
        return sparse.csr_array(
            (rows.data[kept], (order[rows.row[kept]], rows.col[kept])), shape=(voxels, self.beamlets)
        )


def checked_matrix(matrix: Any, voxels: int, label: str) -> Any:
    """A user's matrix as float32 CSR, refused unless every entry is a finite dose ≥ 0."""
    from scipy import sparse

    try:
        if np.iscomplexobj(matrix):
            raise TypeError("it is complex")
        with np.errstate(over="ignore"):
            rows = sparse.csr_array(matrix, dtype=np.float32, copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"The matrix of {label} is not a matrix of real numbers: {error}.") from None
    if rows.ndim != 2 or rows.shape[0] != voxels or rows.shape[1] == 0:
        raise InputError(
            f"The matrix of {label} has shape {rows.shape}. It needs {voxels} rows, one for each voxel, and at least "
            "one column."
        )
    rows.sum_duplicates()
    bad = np.flatnonzero(~(np.isfinite(rows.data) & (rows.data >= 0)))
    if len(bad):
        value, row = rows.data[bad[0]], np.searchsorted(rows.indptr, bad[0], side="right") - 1
        fault = "a NaN" if np.isnan(value) else "a negative" if value < 0 else "an infinite"
        raise InputError(
            f"The matrix of {label} has {fault} entry at row {row}, column {rows.indices[bad[0]]} (counted from 0). "
            "Doses must be finite and not below 0."
        )
    rows.eliminate_zeros()
    return rows


def from_sparse(matrix: Any, order: Indices) -> Blocks:
    """The blocks of a matrix that `checked_matrix` returned."""
    rows = matrix[order]
    rows.resize((padded(len(order)), matrix.shape[1]))
    blocked = rows.tobsr((LANES, 1))
    blocked.sort_indices()
    return Blocks(
        blocked.indptr.astype(np.int32), blocked.indices.astype(np.int32), blocked.data[:, :, 0], matrix.shape[1]
    )


def from_columns(doses: NDArray[Any]) -> Blocks:
    """The blocks of a dense matrix that is given as beamlets × rows."""
    beamlets, count = len(doses), padded(doses.shape[1]) // LANES
    whole = np.pad(doses.astype(np.float32), ((0, 0), (0, LANES * count - doses.shape[1])))
    data = np.ascontiguousarray(whole.reshape(beamlets, count, LANES).transpose(1, 0, 2)).reshape(-1, LANES)
    indptr = np.arange(0, beamlets * count + 1, beamlets, dtype=np.int32)
    return Blocks(indptr, np.tile(np.arange(beamlets, dtype=np.int32), count), data, beamlets)


def padded(rows: int) -> int:
    """The row count rounded up to whole blocks."""
    return -(-rows // LANES) * LANES


def row_order(
    included: NDArray[np.bool_], structures: Iterable[Indices], grid: Grid | None, matrices: Sequence[Any] = ()
) -> Indices:
    """The included voxels, sorted by the set of structures that hold them, and then so that neighbours are together."""
    membership = np.zeros(len(included), dtype=np.int32)
    for voxels in structures:
        # Each structure splits every class that it touches, so equal labels mean equal sets of structures.
        membership[voxels] = membership.max() + 1 + np.unique(membership[voxels], return_inverse=True)[1]
    voxels = np.flatnonzero(included)
    place = _morton(voxels, grid) if grid else _by_beamlets(voxels, matrices)
    return voxels[np.lexsort((place, membership[voxels]))]


def _by_beamlets(voxels: Indices, matrices: Sequence[Any]) -> Indices:
    """Places for voxels whose positions are not known. Two are near if the same beamlets reach them.

    A random projection of the matrices' pattern keeps such distances. Its points are halved again and again.
    """
    from scipy import sparse

    if not matrices or len(voxels) <= LANES:
        return voxels
    random, sketch = np.random.default_rng(0), np.zeros((len(voxels), SKETCH_COLUMNS), dtype=np.float32)
    for matrix in matrices[:: -(-len(matrices) // SKETCH_BEAMS)]:
        pattern = sparse.csr_array((np.ones_like(matrix.data), matrix.indices, matrix.indptr), shape=matrix.shape)
        sketch += pattern[voxels] @ random.standard_normal((matrix.shape[1], SKETCH_COLUMNS), dtype=np.float32)
    order, spans = np.arange(len(voxels)), [(0, len(voxels))]
    while spans:
        start, stop = spans.pop()
        points = sketch[order[start:stop]]
        points -= points.mean(axis=0)
        along = points @ points[np.einsum("ij,ij->i", points, points).argmax()]
        along = points @ ((along / (np.abs(along).max() or 1)) @ points)  # one step toward the principal axis
        order[start:stop] = order[start:stop][np.argsort(along, kind="stable")]
        middle = start + padded((stop - start) // 2)
        spans += [(a, b) for a, b in ((start, middle), (middle, stop)) if b - a > LANES]
    return np.argsort(order)


def _morton(voxels: Indices, grid: Grid) -> Indices:
    code = np.zeros(len(voxels), dtype=np.int64)
    # z gets the highest bit of each three: a block is then 4 × 2 × 2 voxels, long in x.
    for shift, steps, length in zip((2, 1, 0), np.unravel_index(voxels, grid.shape), grid.shape, strict=True):
        along = np.arange(length)
        spread = sum((((along >> bit) & 1) << (3 * bit + shift) for bit in range(20)), start=0 * along)
        code |= spread[steps]
    return code
