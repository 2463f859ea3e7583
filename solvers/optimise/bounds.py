"""A bound that the delivered dose must keep, and how hard it is pressed.

A bound has an excess e at each of its places. With k of them excused, its miss m is the (k+1)-th worst. Its term is the
augmented Lagrangian of price·m₊: with a = e + room + shift, each place pulls with ρ·w·(a − θ)₊, where θ ≥ 0 is the
least that keeps the sum of the pulls within the price. After a round, the pull becomes the shift (the method of
multipliers), and the stiffness ρ follows so that the shift stays small. So a bound that can be kept within its price is
kept exactly, and one that cannot pulls no harder than that.
"""

import math
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from bixel.solvers.limits.limit import Limit
from bixel.solvers.optimise.tuning import Tuning
from bixel.solvers.terms import Vector


class Kind(IntEnum):
    COST = 0  # no bound, but the plain sum of its squared excess: a limit in a least change
    LIMIT = 1
    CEILING = 2
    PRIORITY = 3  # a goal that is pursued as far as it goes
    COVERAGE = 4  # one that keeps its price, however far off it is
    GOAL = 5
    WEIGHED = 6  # never met: it pulls with a fixed price, as a term of a weighted sum does


@dataclass(frozen=True, eq=False)
class Bound:
    limit: Limit  # its places, its sign, its dose and how many places are excused
    kind: Kind
    rank: tuple[float, ...]  # the least comes first
    name: str
    worth: float = 1.0  # a factor on its price
    slack: float | Vector = 0.0  # the Gy by which it may be passed, and still count as kept

    @property
    def hard(self) -> bool:
        return self.kind in (Kind.LIMIT, Kind.CEILING)

    @property
    def to_keep(self) -> bool:
        return self.kind not in (Kind.COST, Kind.WEIGHED)


@dataclass(frozen=True, eq=False)
class Pressure:
    """The state of one bound, in the units of `Tuning`."""

    stiffness: float
    room: float
    price: float
    shift: float | Vector = 0.0  # one for each place, unless some are excused
    miss: float = math.inf  # after the last round
    least_miss: float = math.inf  # after any
    pull: float = 0.0
    unsettled: float = 0.0  # about how much of the objective hangs on its pull's not yet being right
    in_reach: bool = True

    def term(self, bound: Bound, seen: Limit, level: float, scale: float, tuning: Tuning) -> Limit:
        """`seen` is the bound's limit with what the last judgement showed of the dose between the voxels."""
        return replace(
            seen,
            dose=seen.dose + seen.sign * (bound.slack - level * (self.room + self.shift)),
            excused=math.floor(tuning.excused_share * seen.excused),
            weight=scale * self.stiffness * _share(bound, seen) / (2 * level**2),
            price=scale * self.price / level,
        )

    def updated(
        self,
        bound: Bound,
        seen: Limit,
        aimed: Vector,
        excess: Vector,
        least_room: float,
        tuning: Tuning,
    ) -> "Pressure":
        """After a round. `aimed` is the term's a at each place, and `excess` the bound's own, as `Limit.excess` is."""
        miss, weight = float(excess.max()), self.stiffness * _share(bound, seen)
        pulls, surplus = Limit.capped(aimed, math.floor(tuning.excused_share * seen.excused), self.price / weight)
        shift = np.maximum(self.shift + excess + self.room - surplus, 0)
        factor = float(np.clip(shift.max() / tuning.reach, tuning.softer, tuning.stiffer))
        if not surplus and miss > 0 and miss + self.room > tuning.progress * (self.miss + self.room):
            factor = tuning.stiffer
        stiffness = max(tuning.stiffness, factor * self.stiffness)
        shift = np.minimum(shift * self.stiffness / stiffness, tuning.reach)
        stalled = self.least_miss - miss < max(least_room / 2, tuning.stalled * miss)
        # A place that pulls should lie between its aim and its bound. Further in, only its shift is there to give up:
        # a point of a DVH goes on pulling with none, by the places that guide it.
        inside = np.minimum(-self.room - excess, self.shift)
        pull, aside = weight * float(pulls.sum()), np.maximum(excess, inside).clip(0)
        off = aside[0] if seen.single else aside @ pulls / (pulls.sum() or 1.0)
        return replace(
            self,
            stiffness=stiffness,
            shift=float(shift[0]) if seen.single else shift,
            miss=miss,
            least_miss=min(miss, self.least_miss),
            pull=pull,
            unsettled=pull * min(abs(miss - self.miss), 1.0) if surplus else pull * float(off),
            in_reach=not (surplus and stalled),
        )


def _share(bound: Bound, seen: Limit) -> float:
    """w. Of a point of the DVH about k + 1 places pull together, of the ceiling a few, and of an extreme many more."""
    return 1 / (seen.excused + 1) if seen.single or bound.kind == Kind.CEILING else 1 / math.sqrt(seen.size)
