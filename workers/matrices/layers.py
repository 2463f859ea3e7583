"""An objective of quadratic voxel penalties alone, laid out by rows for the fused kernel."""

from dataclasses import dataclass

import numpy as np

from bixel.datasets.anatomy.grid import Singles
from bixel.datasets.store.blocks import LANES
from bixel.solvers.limits.limit import Limit
from bixel.solvers.objective import Objective
from bixel.solvers.terms import VoxelTerm

MOST_LAYERS = 8
SAFE_WEIGHTS = (1e-15, 1e15)  # well inside float32's range


@dataclass(frozen=True)
class Layers:
    """One-sided penalties w·(sign·z − t)₊². Those of one sign that share no row share a layer."""

    values: Singles  # row blocks × layers × (−t, w) × lanes
    signs: Singles


def layers_of(objective: Objective, rows: int) -> Layers | None:
    """None for an objective that has any other kind of term."""
    found: list[tuple[int, Singles]] = []
    for term in objective.terms:
        p = term.penalty
        if type(term) is VoxelTerm:
            voxels, dose = term.voxels, np.asarray(p.dose)
        elif isinstance(term, Limit) and not term.single and not len(term.edge) and term.price == np.inf:
            voxels, dose = len(term.rows), np.asarray(term.dose)
        else:
            return None
        for sign, weight, power in ((-1, p.under, p.under_power), (1, p.over, p.over_power)):
            if not weight:
                continue
            share = weight * objective.gain**2 / voxels
            if power != 2 or not SAFE_WEIGHTS[0] < share < SAFE_WEIGHTS[1]:
                return None
            layer = next((values for side, values in found if side == sign and not values[1, term.rows].any()), None)
            if layer is None:
                found.append((sign, layer := np.zeros((2, rows), dtype=np.float32)))
            # The offset goes into the threshold in float64, so a small step from a large dose keeps its precision.
            offset = 0.0 if objective.offset is None else objective.offset[term.rows]
            layer[0, term.rows], layer[1, term.rows] = sign * (offset - dose) / objective.gain, share
    if not 0 < len(found) <= MOST_LAYERS:
        return None
    values = np.array([values for _, values in found]).reshape(len(found), 2, -1, LANES).transpose(2, 0, 1, 3)
    return Layers(np.ascontiguousarray(values), np.array([sign for sign, _ in found], dtype=np.float32))
