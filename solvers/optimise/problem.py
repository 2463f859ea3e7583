"""What is to be solved. It knows no run, file or Dask."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bixel.solvers.limits.limit import Limit
from bixel.solvers.objective import Objective
from bixel.solvers.optimise.bounds import Bound, Kind, Pressure
from bixel.solvers.optimise.tuning import Tuning
from bixel.solvers.terms import Rows, Vector


@dataclass(frozen=True, eq=False)
class Problem:
    objective: Objective
    bounds: tuple[Bound, ...]
    level: float  # the Gy that shares are of: the highest dose that is asked for
    exact: bool  # whether the plan is judged by the model's own dose
    tuning: Tuning = field(default_factory=Tuning)

    @cached_property
    def scale(self) -> float:
        """Twice the heaviest penalty of a target that gets no dose; or with none, of tissue that gets all."""
        sides = [term.penalty for term in self.objective.terms]
        cold = max((side.under * self.level**side.under_power for side in sides), default=0.0)
        hot = max((side.over * self.level**side.over_power for side in sides), default=0.0)
        costs = sum(bound.limit.weight * bound.limit.size for bound in self.bounds if bound.kind == Kind.COST)
        return 2 * (cold or hot or (costs or 1.0) * self.level**2)

    @cached_property
    def targets(self) -> Rows:
        """The rows that are to get dose."""
        terms = [*self.objective.terms, *(bound.limit for bound in self.bounds)]
        return np.concatenate([term.rows for term in [term for term in terms if term.penalty.under] or terms])

    @property
    def steered(self) -> bool:
        return any(bound.kind != Kind.COST for bound in self.bounds)

    @property
    def room(self) -> float:
        return self.tuning.exact_room if self.exact else self.tuning.room

    def room_under(self, pressures: Sequence[Pressure]) -> float:
        """Room ends a solve sooner, but it is taken from the goals. It halves as one nears a goal's whole price."""
        pairs = zip(self.bounds, pressures, strict=True)
        hardest = max((own.pull for bound, own in pairs if bound.kind == Kind.GOAL), default=0.0)
        return self.room / (1 + min(hardest / self.tuning.price, 1.0))

    def first_pressures(self) -> list[Pressure]:
        return list(map(self._first_pressure, self.bounds))

    def _first_pressure(self, bound: Bound) -> Pressure:
        tuning = self.tuning
        if bound.kind == Kind.WEIGHED:
            price = tuning.exact_weighed if self.exact else tuning.weighed
        else:
            price = tuning.first_price * (tuning.hard if bound.hard else 1)
        return Pressure(tuning.stiffness, self.room, bound.worth * price)

    def priced(self, pressures: Sequence[Pressure]) -> list[Pressure]:
        """Each bound outbids what the later ranks pull with."""
        tuning, pairs = self.tuning, list(zip(self.bounds, pressures, strict=True))
        priced = []
        for bound, own in pairs:
            if bound.kind == Kind.WEIGHED:
                priced.append(
                    replace(self._first_pressure(bound), miss=own.miss, pull=own.pull, unsettled=own.unsettled)
                )
                continue
            later = sum(pressure.pull for other, pressure in pairs if other.rank > bound.rank)
            price = max(
                tuning.price * (tuning.hard if bound.hard else 1),
                (tuning.exact_outbid if self.exact else tuning.outbid) * later,
            )
            if bound.kind == Kind.GOAL and 0 < own.least_miss < np.inf:
                price *= max(tuning.least_share, 1 / (1 + (own.least_miss / tuning.hopeless) ** 2))
            priced.append(replace(own, price=bound.worth * price))
        return priced

    def terms(self, pressures: Sequence[Pressure], seen: Sequence[Limit]) -> tuple[Limit, ...]:
        parts = zip(self.bounds, pressures, seen, strict=True)
        return tuple(
            own.term(bound, limit, self.level, self.scale, self.tuning)
            for bound, own, limit in parts
            if bound.kind != Kind.COST
        )

    def with_costs(self, seen: Sequence[Limit]) -> Objective:
        costs = (limit for bound, limit in zip(self.bounds, seen, strict=True) if bound.kind == Kind.COST)
        return replace(self.objective, terms=(*self.objective.terms, *costs))

    def excess(self, seen: Sequence[Limit], z: Vector) -> list[Vector]:
        """Of each bound at that dose, as shares of the level."""
        return [(limit.excess(z) - bound.slack) / self.level for bound, limit in zip(self.bounds, seen, strict=True)]

    def misses(self, seen: Sequence[Limit], z: Vector) -> Vector:
        return np.array([own.max() for own in self.excess(seen, z)])

    def standing(self, misses: Vector) -> tuple[float, ...]:
        """The less, the better the plan. Rank by rank: how far a hard bound is passed, or how many goals are missed
        and, of priorities and coverage, by how much."""
        ranks: dict[tuple[float, ...], list[float]] = {bound.rank: [0.0, 0.0] for bound in self.bounds}
        for bound, miss in zip(self.bounds, misses.clip(0).tolist(), strict=True):
            if bound.to_keep:
                ranks[bound.rank][0] += miss if bound.hard else miss > 0
                ranks[bound.rank][1] += miss // self.tuning.equal if bound.kind in (Kind.PRIORITY, Kind.COVERAGE) else 0
        return tuple(value for rank in sorted(ranks) for value in ranks[rank])
