"""Small seeded planning problems, and a float64 reference for them that shares no code with Bixel.

An objective is a list of a job's [[objective]] tables, as dicts.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, sparse
from threadpoolctl import threadpool_limits

from bixel.datasets.store.blocks import from_sparse
from bixel.datasets.store.case import Case
from bixel.solvers.fluence_terms import Smoothness
from bixel.solvers.objective import Objective
from bixel.solvers.terms import MeanTerm, Penalty, VolumeTerm, VoxelTerm


def penalties(power=2):
    """A target held at 60 Gy, against an organ that it wraps around and the rest of the body."""
    return [
        {"structure": "Target", "dose": 60, "under": 100, "over": 50, "power": power},
        {"structure": "Organ", "dose": 20, "over": 30, "power": power},
        {"structure": "Body", "dose": 30, "over": 20, "power": power, "exclude": ["Target"]},
    ]


@dataclass(frozen=True, eq=False)
class Problem:
    matrices: list  # one a beam: CSR in float64, with entries that float32 holds exactly
    structures: dict

    @cached_property
    def matrix(self):
        return sparse.hstack(self.matrices, format="csr")

    @cached_property
    def neighbours(self):
        """Each beam is one row of beamlets, so these and the next ones are the pairs that share an edge."""
        last = np.cumsum([matrix.shape[1] for matrix in self.matrices]) - 1
        return np.setdiff1d(np.arange(self.matrix.shape[1]), last)

    def scaled(self, factor):
        return replace(self, matrices=[(factor * m).astype(np.float32).astype(np.float64) for m in self.matrices])

    def voxels(self, table):
        excluded = [voxel for name in table.get("exclude", ()) for voxel in self.structures[name]]
        return np.setdiff1d(self.structures[table["structure"]], excluded)

    def case(self, path):
        return Case.from_matrices(path, self.matrices, self.structures, targets=["Target"])

    def blocks(self):
        """The beams for the kernels, with rows in their own order."""
        return [from_sparse(matrix.astype(np.float32), np.arange(matrix.shape[0])) for matrix in self.matrices]

    def objective(self, tables):
        """Bixel's objective on the rows of `blocks`."""
        terms, smoothness = [], []
        for table in tables:
            kind = table.get("type", "penalty")
            if kind == "smoothness":
                smoothness.append(Smoothness(self.neighbours, self.neighbours + 1, table["weight"]))
                continue
            rows, penalty = self.voxels(table), Penalty(*map(float, _sides(table)))
            if kind == "penalty":
                terms.append(VoxelTerm(rows, penalty, len(rows)))
            elif kind in ("mean", "geud"):
                terms.append(MeanTerm(rows, penalty, table.get("a", 1)))
            else:
                terms.append(VolumeTerm(rows, penalty, len(rows), _excused(table, len(rows))))
        return Objective(tuple(terms), tuple(smoothness))

    def reference(self, tables):
        """The function x → (value, gradient)."""
        on_dose = [(table, self.voxels(table)) for table in tables if "structure" in table]
        weight = sum(table.get("weight", 0) for table in tables) / len(self.neighbours)
        transposed = self.matrix.T.tocsr()

        def function(x):
            z, value = self.matrix @ x, 0.0
            y = np.zeros(len(z))
            for table, voxels in on_dose:
                term, slopes = _term(table, z[voxels])
                value += term
                y[voxels] += slopes
            gradient, steps = transposed @ y, x[self.neighbours + 1] - x[self.neighbours]
            gradient[self.neighbours + 1] += 2 * weight * steps
            gradient[self.neighbours] -= 2 * weight * steps
            return value + weight * steps @ steps, gradient

        return function

    def optimum(self, tables):
        """The least value over x ≥ 0: by linear programming where every power is 1, and else by L-BFGS-B."""
        if all(table.get("type", "penalty") == "penalty" and _sides(table)[3:] == (1, 1) for table in tables):
            return self._linear_optimum(tables)
        size, options = self.matrix.shape[1], {"maxiter": 20_000, "maxfun": 40_000, "ftol": 1e-12, "gtol": 0}
        with threadpool_limits(1):  # on vectors this short, threads only get in each other's way
            return optimize.minimize(
                self.reference(tables), np.full(size, 10.0), jac=True, bounds=[(0, None)] * size, options=options
            ).fun

    def _linear_optimum(self, tables):
        rows, limits, costs = [], [], []
        for table in tables:
            voxels = self.voxels(table)
            for side, sign in (("under", -1), ("over", 1)):
                if table.get(side):
                    rows.append(sign * self.matrix[voxels])
                    limits += [sign * table["dose"]] * len(voxels)
                    costs += [table[side] / len(voxels)] * len(voxels)
        constraints = sparse.hstack([sparse.vstack(rows), -sparse.eye_array(len(costs))])
        return optimize.linprog([0] * self.matrix.shape[1] + costs, constraints, limits).fun


def _sides(table):
    power = table.get("power", 2)
    powers = table.get("under_power", power), table.get("over_power", power)
    return table["dose"], table.get("under", 0), table.get("over", 0), *powers


def _excused(table, voxels):
    return voxels * (table["volume"] if table["type"] == "max-dvh" else 100 - table["volume"]) // 100


def _term(table, z):
    """One term of the doses z in its structure, and its derivative in them."""
    dose, under, over, p, q = _sides(table)

    def penalty(z):
        short, excess = np.maximum(dose - z, 0), np.maximum(z - dose, 0)
        slope = over * q * excess ** (q - 1) * (excess > 0) - under * p * short ** (p - 1) * (short > 0)
        return under * short**p + over * excess**q, slope

    kind = table.get("type", "penalty")
    if kind in ("mean", "geud"):
        a, z = table.get("a", 1), np.maximum(z, 1e-12)
        mean = np.mean(z**a) ** (1 / a)
        value, slope = penalty(mean)
        return value, slope * (z / mean) ** (a - 1) / len(z)
    counted = np.ones(len(z))
    if kind != "penalty":
        counted[np.argsort(-z if kind == "max-dvh" else z)[: _excused(table, len(z))]] = 0
    values, slopes = penalty(z)
    return np.mean(counted * values), counted * slopes / len(z)


def slab(seed=0, beamlets=(9, 14, 6, 17, 11, 8, 12), side=25):
    """A slice through a round body, with attenuated Gaussian beamlets from equispaced angles."""
    rng = np.random.default_rng(seed)
    x, y = (np.indices((side, side)).reshape(2, -1) + 0.5) * 2 / side - 1
    body, matrices = np.hypot(x, y) < 1, []
    for beam, count in enumerate(beamlets):
        angle = 2 * np.pi * (beam + rng.uniform(-0.2, 0.2)) / len(beamlets)
        across, along = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        offsets = (across[:, None] - np.linspace(-0.55, 0.55, count)) * count / 1.1
        doses = np.exp(-2 * offsets**2 - 0.5 * (along[:, None] + 1)) * rng.uniform(0.9, 1.1, offsets.shape)
        doses *= body[:, None] & (doses > 1e-3)
        matrices.append(sparse.csr_array(doses.astype(np.float32).astype(np.float64)))
    from_organ = np.hypot(x, y - 0.2)
    masks = {"Target": (np.hypot(x, y) < 0.5) & (from_organ > 0.26), "Organ": from_organ < 0.2, "Body": body}
    return Problem(matrices, {name: np.flatnonzero(mask) for name, mask in masks.items()})


def slope(function, x, direction, step=1e-5):
    """The derivative along a direction, by central differences."""
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)
