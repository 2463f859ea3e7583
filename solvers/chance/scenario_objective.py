"""An objective of the doses in several scenarios, stacked as in `bixel.solvers.chance.envelope`.

Its terms are those of one dose, and each reads some view of the stack. Those that read EACH scenario add up to fₖ in
scenario k, and count as the expected Σ pₖ·fₖ, or as (Σ fₖ^q)^(1/q). That is smooth, convex where the fₖ are, and lies
between the worst of K scenarios and K^(1/q) times it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

import numpy as np
from numpy.typing import NDArray

from bixel.solvers.chance.envelope import Envelope, Stacking
from bixel.solvers.objective import Objective
from bixel.solvers.terms import Rows, Term, Vector


class View(IntEnum):
    LOW, EXPECTED, HIGH = -1, 0, 1  # the envelope's sides
    UNSHIFTED, EACH = 2, 3


@dataclass(frozen=True, eq=False, kw_only=True)
class ScenarioObjective(Objective):
    stacking: Stacking
    views: tuple[View, ...]  # one a term
    exponent: float | None = None  # q, for the worst scenario; None for the expected objective

    def _of(self, view: View) -> list[Term]:
        return [term for term, own in zip(self.terms, self.views, strict=True) if own == view]

    @property
    def _sides(self) -> list[View]:
        return [side for side in (View.LOW, View.EXPECTED, View.HIGH) if side in self.views]

    def _added(self, view: View, z: Vector, y: Vector) -> float:
        return sum(term.add(z, self.softness, y) for term in self._of(view))

    def _joined(self, values: Vector) -> tuple[float, Vector]:
        """The scenarios' values as one, and its derivative in each."""
        if self.exponent is None or not (worst := float(values.max())):
            return float(self.stacking.probabilities @ values), self.stacking.probabilities
        joined = worst * float(np.sum((values / worst) ** self.exponent)) ** (1 / self.exponent)
        return joined, (values / joined) ** (self.exponent - 1)

    def of_dose(self, z: Vector) -> tuple[float, Vector]:
        z, y, value = self.corrected(z), np.zeros(len(z)), 0.0
        doses, slopes = self.stacking.split(z)[0], self.stacking.split(y)[0]
        if View.EACH in self.views:
            pairs = zip(doses, slopes, strict=True)
            value, shares = self._joined(np.array([self._added(View.EACH, *pair) for pair in pairs]))
            slopes *= np.where(shares > 1e-9, shares, 0)[:, None]  # the kernels are slow on denormal numbers
        if self._sides:
            envelope, own = Envelope(self.stacking, z), {int(side): np.zeros(doses.shape[1]) for side in self._sides}
            value += sum(self._added(side, envelope.dose(side), own[side]) for side in self._sides)
            envelope.add(own, y)
        value += self._added(View.UNSHIFTED, doses[0], slopes[0])
        return value, y if self.offset is None else self.gain * y

    def _readings(self, z: Vector) -> Iterator[tuple[Term, Vector, Vector]]:
        """Each term with each dose that it reads, and about how much that dose owes to each scenario."""
        doses, p = self.stacking.split(z)[0], self.stacking.probabilities
        alone = np.eye(len(p))
        yield from ((term, doses[0], alone[0]) for term in self._of(View.UNSHIFTED))
        for dose, share in zip(doses, alone * (p if self.exponent is None else 1 / len(p)), strict=True):
            yield from ((term, dose, share) for term in self._of(View.EACH))
        envelope = self._sides and Envelope(self.stacking, z)
        for side in self._sides:
            assert envelope
            dose = envelope.dose(side)
            yield from ((term, dose, p) for term in self._of(side))

    def stiffness(self, z: Vector) -> Vector:
        weights = np.zeros(len(z))
        by_scenario = self.stacking.split(weights)[0]
        for term, dose, shares in self._readings(self.corrected(z)):
            own = term.stiffness(dose, self.softness)
            for scenario in np.flatnonzero(shares):
                by_scenario[scenario, term.rows] += shares[scenario] * own
        return self.gain**2 * weights

    def near(self, z: Vector, margin: float) -> NDArray[np.bool_]:
        """The same voxels in every scenario, so that a working set is a stack too."""
        chosen = np.zeros(self.stacking.rows, dtype=bool)
        for term, dose, _ in self._readings(self.corrected(z)):
            chosen[term.near(dose, margin)] = True
        errors = np.ones(len(self.stacking.split(z)[1]), dtype=bool)
        return np.concatenate([np.tile(chosen, len(self.stacking.probabilities)), errors])

    def on_rows(self, rows: Rows, total: int) -> Self:
        """`rows` are just those that `near` named."""
        stacking = replace(self.stacking, rows=int(np.count_nonzero(rows < self.stacking.rows)))
        return replace(super().on_rows(rows, total), stacking=stacking)

    def by_scenario(self, z: Vector) -> Vector:
        """Scenarios × terms: each term's value if the whole course fell in one scenario."""
        plain, none = Objective(self.terms, softness=self.softness), np.empty(0)
        return np.array([plain.values(none, dose) for dose in self.stacking.split(self.corrected(z))[0]])

    def values(self, x: Vector, z: Vector) -> list[float]:
        """With `exponent`, those of the worst scenario itself."""
        each, shares = self.by_scenario(z), self.stacking.probabilities
        if self.exponent is not None:
            shares = np.eye(len(shares))[np.argmax(each @ np.equal(self.views, View.EACH))]
        envelope, y = Envelope(self.stacking, self.corrected(z)), np.zeros(self.stacking.rows)
        known = {View.UNSHIFTED: each[0], View.EACH: shares @ each}
        values = [
            float(known[view][place]) if view in known else term.add(envelope.dose(view), self.softness, y)
            for place, (term, view) in enumerate(zip(self.terms, self.views, strict=True))
        ]
        return values + [term.add(x, np.zeros(len(x))) for term in self.smoothness]
