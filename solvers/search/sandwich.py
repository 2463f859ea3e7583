"""Where a convex trade-off surface is least known, by the sandwich method.

Each plan has the least sum of costs for its weights. So the surface lies between the blends of the plans, and the
planes through them that their weights are normal to. Costs are taken as shares of their ranges over the plans.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import HalfspaceIntersection

from bixel.solvers.terms import Vector

LEAST = 0.02  # of a weight. With none, that cost would be left wherever it fell
NEW = 0.04  # weights that differ by less from earlier ones would find the same plan
MOST_CORNERS = 200  # that get a linear program
NEGLIGIBLE = 0.01  # a range, in the costs' own units


def with_least(weights: Vector) -> Vector:
    raised = np.maximum(weights / weights.sum(axis=-1, keepdims=True), LEAST)
    return np.asarray(raised / raised.sum(axis=-1, keepdims=True))


class Sandwich:
    """`costs` has a row for each plan, and `weights` one for each that has been sought, found or not."""

    def __init__(self, costs: Vector, weights: Vector) -> None:
        self._ranges = np.maximum(np.ptp(costs, axis=0), NEGLIGIBLE)
        self._points = (costs - costs.min(axis=0)) / self._ranges
        self._normals = weights * self._ranges / (weights @ self._ranges)[:, None]

    def gap(self) -> float:
        """No plan within the ranges is better than every blend, in all costs, by more than this share of them."""
        corners, at_most = self._corners()
        return max(0.0, *(gap for gap, _ in self._gaps(corners)), *at_most[MOST_CORNERS:][:1].tolist())

    def next_weights(self) -> Vector:
        """Those of the widest gap; or where every gap has been tried, the furthest from all earlier ones."""
        found = sorted(self._gaps(self._corners()[0]), key=lambda pair: -pair[0])
        normal = next((own for gap, own in found if gap > 1e-3 and self._novelty(own[None])[0] > NEW), None)
        if normal is None:
            drawn = with_least(np.random.default_rng(0).dirichlet(np.ones(len(self._ranges)), 2000))
            normal = drawn[self._novelty(drawn).argmax()]
        weights = normal / self._ranges
        return np.asarray(weights / weights.sum())

    def _novelty(self, normals: Vector) -> Vector:
        return np.asarray(np.abs(normals[:, None] - self._normals).max(axis=2).min(axis=1))

    def _corners(self) -> tuple[Vector, Vector]:
        """Of the outer bound, and the most that each lies from the plans. The furthest come first."""
        count = len(self._ranges)
        offsets, box = (self._normals @ self._points.T).min(axis=1), np.eye(count)
        planes = np.r_[np.c_[-self._normals, offsets], np.c_[-box, np.zeros(count)], np.c_[box, np.full(count, -2)]]
        corners = HalfspaceIntersection(planes, np.full(count, 1.5), qhull_options="QJ").intersections
        at_most = (self._points - corners[:, None]).max(axis=2).min(axis=1)
        order = np.argsort(-at_most)
        return corners[order], at_most[order]

    def _gaps(self, corners: Vector) -> Iterator[tuple[float, Vector]]:
        """For each, the least t for which a blend is no worse than the corner + t; and the normal there."""
        plans, count = self._points.shape
        for corner in corners[:MOST_CORNERS]:
            found = linprog(
                np.r_[np.zeros(plans), 1],
                np.c_[self._points.T, -np.ones(count)],
                corner,
                np.r_[np.ones(plans), 0][None],
                [1],
                [(0, None)] * plans + [(None, None)],
            )
            yield float(found.fun), with_least(-found.ineqlin.marginals)
