"""From the model's dose toward the true one, and how soon that goes stale."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bixel.solvers.terms import Rows, Vector


@dataclass(frozen=True, eq=False)
class Correction:
    """gain·z + offset is the true dose of the plan whose modelled dose was `at`, and is good near it."""

    gain: float
    offset: Vector
    at: Vector
    staleness: float  # the error that it gains for each unit of r.m.s. change of the dose

    @classmethod
    def first(cls, modelled: Vector, true: Vector, targets: Rows, staleness: float) -> Self:
        """Scatter follows a broad change of fluence in full, and a fine one not at all. The gain lies between the two,
        so that either is misjudged by only half, and repeated corrections settle quickly."""
        reached = float(modelled[targets].sum())
        gain = (1 + float(true[targets].sum()) / reached) / 2 if reached > 0 else 1.0
        return cls(gain, true - gain * modelled, modelled, staleness)

    def renewed(self, modelled: Vector, true: Vector, surprise: float) -> Self:
        """`surprise` is by how many Gy this one misjudged a bound. The gain follows the last change in the same way. A
        jaw that tracks the leaves can double their effect, and with a fixed gain the plan would then swing for ever."""
        wrong, moved = true - self.of(modelled), modelled - self.at
        if not (change := _rms(moved)):
            return type(self)(self.gain, true - self.gain * modelled, modelled, self.staleness)
        response = self.gain + float(np.einsum("i,i", wrong, moved)) / len(moved) / change**2
        gain = (1 + max(response, 0.0)) / 2
        return type(self)(gain, true - gain * modelled, modelled, max(surprise, _rms(wrong)) / change)

    def of(self, modelled: Vector) -> Vector:
        return self.gain * modelled + self.offset

    def error(self, modelled: Vector) -> float:
        """The Gy by which it is expected to be wrong for that plan."""
        return self.staleness * _rms(modelled - self.at)


def _rms(values: Vector) -> float:
    return float(np.sqrt(np.einsum("i,i", values, values) / len(values)))
