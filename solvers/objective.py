"""An objective: the sum of terms in the dose and terms in the fluence."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from bixel.solvers.fluence_terms import FluenceTerm
from bixel.solvers.team import ALONE, Team
from bixel.solvers.terms import Rows, Term, Vector


@dataclass(frozen=True, eq=False)
class Objective:
    terms: tuple[Term, ...]
    smoothness: tuple[FluenceTerm, ...] = ()
    softness: float = 0.0  # in Gy; see bixel.solvers.terms
    # The terms see gain·z + offset: a matrix's dose z, corrected for what the matrix leaves out.
    gain: float = 1.0
    offset: Vector | None = None
    team: Team = ALONE  # with several members, x and the fluence terms are this member's part

    def corrected(self, z: Vector) -> Vector:
        return z if self.offset is None else self.gain * z + self.offset

    @property
    def convex(self) -> bool:
        return all(term.convex for term in self.terms)

    @property
    def sharp(self) -> bool:
        return any(term.penalty.sharp for term in self.terms)

    @property
    def dose_level(self) -> float:
        """The highest dose that a term asks for: the scale of the problem, in Gy."""
        wanted = [term.penalty.dose for term in self.terms if term.penalty.under]
        return max(wanted or [term.penalty.dose for term in self.terms], default=0.0) or 1.0

    def wanted(self, rows: int) -> Vector:
        """The most that a term asks for in each row."""
        wanted = np.zeros(rows)
        for term in self.terms:
            if term.penalty.under:
                wanted[term.rows] = np.maximum(wanted[term.rows], term.penalty.dose)
        return wanted

    def of_dose(self, z: Vector) -> tuple[float, Vector]:
        """The dose terms' sum, and its derivative y in each row's dose."""
        z, y = self.corrected(z), np.zeros(len(z))
        value = sum(term.add(z, self.softness, y) for term in self.terms)
        return value, y if self.offset is None else self.gain * y

    def add_fluence_terms(self, x: Vector, g: Vector) -> float:
        """The fluence terms' sum; their gradient is added to g."""
        return sum(term.add(x, g) for term in self.smoothness)

    def value(self, x: Vector, z: Vector) -> float:
        return self.joined(self.of_dose(z)[0], self.add_fluence_terms(x, np.zeros(len(x))))

    def joined(self, of_dose: float, of_fluence: float) -> float:
        """The whole value, from the dose terms' and from this member's part of the rest."""
        return self.team.sum(of_dose / self.team.size + of_fluence)

    def values(self, x: Vector, z: Vector) -> list[float]:
        """Each term's value: the dose terms, then the fluence terms."""
        z, y, g = self.corrected(z), np.zeros(len(z)), np.zeros(len(x))
        return [term.add(z, self.softness, y) for term in self.terms] + [term.add(x, g) for term in self.smoothness]

    def stiffness(self, z: Vector) -> Vector:
        z, weights = self.corrected(z), np.zeros(len(z))
        for term in self.terms:
            weights[term.rows] += term.stiffness(z, self.softness)
        return self.gain**2 * weights

    def near(self, z: Vector, margin: float) -> NDArray[np.bool_]:
        z, chosen = self.corrected(z), np.zeros(len(z), dtype=bool)
        for term in self.terms:
            chosen[term.near(z, margin)] = True
        return chosen

    def on_rows(self, rows: Rows, total: int) -> Self:
        """The objective of z[rows], where `rows` holds all that `near` named, and −1 for padding."""
        places = np.full(total, -1)
        places[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
        offset = None if self.offset is None else self.offset[rows]
        return replace(self, terms=tuple(term.renumbered(places) for term in self.terms), offset=offset)
