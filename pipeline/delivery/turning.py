"""Fluence maps of a turned collimator, redrawn on the square cells of collimator 0."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bixel.datasets.anatomy.grid import Floats, Indices
from bixel.workers.engine.fans import Edges

_SHARPENING = (-1 / 8, 5 / 4, -1 / 8)  # undoes the variance that sharing among cells, and their width, add


def common_edges(fields: Sequence[tuple[Edges, float]], cell_mm: float) -> Edges:
    """Of cells that hold all the fields, each given by its edges and its collimator angle."""
    corners = np.hstack([_turn(u[[0, -1]], v[[0, -1]], degrees) for (u, v), degrees in fields])
    u, v = (cell_mm * np.arange(own.min() // cell_mm - 2, own.max() // cell_mm + 4) for own in corners)
    return u, v


def turned(maps: Floats, edges: Edges, degrees: float, onto: Edges) -> Floats:
    """Each cell is cut into small parts, and each part shared among the four new cells around it. None is lost."""
    cell, (columns, rows) = onto[0][1] - onto[0][0], (len(own) - 1 for own in onto)
    (u, widths, i), (v, heights, j) = (_parts(own, cell / 2) for own in edges)
    places = (_turn(u, v, degrees) - [[onto[0][0]], [onto[1][0]]]) / cell - 0.5
    whole, areas = np.floor(places).astype(np.int64), np.outer(heights, widths).ravel() / cell**2
    shares, corners = np.abs(places - whole - np.array([1, 0])[:, None, None]), list(itertools.product((0, 1), (0, 1)))
    entries = np.concatenate([areas * shares[a, 0] * shares[b, 1] for a, b in corners])
    new = np.concatenate([(whole[1] + b) * columns + whole[0] + a for a, b in corners])
    old = np.tile((j[:, None] * maps.shape[2] + i).ravel(), len(corners))
    sharing = sparse.csr_array((entries, (new, old)), (rows * columns, maps[0].size))
    sharpening = (sparse.diags_array(_SHARPENING, offsets=(-1, 0, 1), shape=(n, n)) for n in (rows, columns))
    redrawn = sparse.kron(*sharpening, format="csr") @ sharing @ maps.reshape(len(maps), -1).T
    return np.asarray(redrawn.T.reshape(-1, rows, columns))


def _parts(edges: Floats, most_mm: float) -> tuple[Floats, Floats, Indices]:
    """The centre of each part, its width, and its cell."""
    counts = np.ceil(np.diff(edges) / most_mm - 1e-6).clip(1).astype(np.int64)
    walls = np.interp(np.arange(counts.sum() + 1), np.append(0, counts.cumsum()), edges)
    return (walls[1:] + walls[:-1]) / 2, np.diff(walls), np.repeat(np.arange(len(counts)), counts)


def _turn(u: Floats, v: Floats, degrees: float) -> Floats:
    """The points of a lattice, row by row, as two rows of coordinates."""
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return np.array([cos * u - sin * v[:, None], sin * u + cos * v[:, None]]).reshape(2, -1)
