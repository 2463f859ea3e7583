"""Field management and field reduction: sections 8, 9, 11 and 12 of Engel and Tabbert (2005).

A field is known here by its name alone, and a `Source` gives the doses of names. Every step adds some fields to the
current ones, solves the weight problem from the current weights, and drops the fields that stay closed.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from bixel.solvers.conformal.wop import Weights
from bixel.solvers.terms import Vector

COARSE_STEP = 30
NESTED_STEPS = ((120, 90), (60, 90), (60, 30), (30, 30))  # of gantry and table
GAIN = 1e-4  # a local search goes on while it gains more than this share


class Name(NamedTuple):
    gantry: float
    couch: float
    wedge: int = 0  # 0 for none; 1 to 4 are the first wedge with its toe near 0°, 90°, 180° and 270°; and so on
    shape: tuple[int, ...] = ()  # the whole target; or a basic position (i₁, j₁, i₂, j₂); or (organ, from the left)

    def turned(self, gantry: float = 0, couch: float = 0) -> "Name":
        """A table that passes ±90° comes back from the other side, and the gantry is reflected to keep the direction.

        The beam's eye view is then upside down, so a wedge turns by 180°.
        """
        gantry, couch, wedge = self.gantry + gantry, self.couch + couch, self.wedge
        if not -90 < couch <= 90:
            gantry, couch = -gantry, couch - np.copysign(180, couch).item()
            wedge = wedge and 1 + ((wedge - 1) ^ 2)
        return Name(gantry % 360, couch if gantry % 180 else 0, wedge, self.shape)


class Source(Protocol):
    def doses(self, names: Sequence[Name]) -> tuple[list[Name], Vector]:
        """Those of the fields that are allowed, in order, and their doses: fields × voxels."""

    def solve(self, doses: Vector, x: Vector) -> Weights: ...

    def solve_without_each(self, doses: Vector, x: Vector) -> list[Weights]: ...


@dataclass(frozen=True, eq=False)
class Fields:
    """A plan in which every field is open."""

    names: list[Name]
    x: Vector
    value: float

    def weights(self, names: Sequence[Name]) -> Vector:
        known = dict(zip(self.names, self.x, strict=True))
        return np.array([known.get(name, 0.0) for name in names])


def coarse_sets(noncoplanar: bool, wedges: int) -> list[list[Name]]:
    """Nested sets of directions without wedges, and then the last with them."""
    couch_end = 180 if noncoplanar else 1
    sets = [
        list(dict.fromkeys(Name(0, 0).turned(g, c) for c in range(0, couch_end, dc) for g in range(0, 360, dg)))
        for dg, dc in NESTED_STEPS
    ]
    return [*sets, wedged(sets[-1], wedges)]


def wedged(names: Iterable[Name], wedges: int) -> list[Name]:
    return [name._replace(wedge=wedge) for name in names for wedge in range(1 + 4 * wedges)]


def shaped(names: Iterable[Name], shapes: Iterable[tuple[int, ...]]) -> list[Name]:
    return [name._replace(shape=shape) for name, shape in itertools.product(names, shapes)]


def basic_positions(p: int, least_width: int, least_height: int) -> list[tuple[int, ...]]:
    """Those that keep at least so many of the p parts across, and of the p groups of pairs. The whole is ()."""
    spans = list(itertools.combinations(range(p + 1), 2))
    parts = [(*a, *b) for a in spans for b in spans if a[1] - a[0] >= least_width and b[1] - b[0] >= least_height]
    return [() if part == (0, p, 0, p) else part for part in parts]


@dataclass(frozen=True)
class FieldSearch:
    source: Source
    in_target: Vector  # 1 for each voxel of a target, and 0 for the others
    hurry: Callable[[], bool]  # says when to leave out every step that only improves the plan
    moves: tuple[str, ...]  # the angles that may change: "gantry", "couch"
    wedges: int
    step: int  # the finest, in degrees
    reshape: Callable[[Name], list[Name]] | None = None  # a field's neighbouring leaf positions, where it has any

    def solved(self, names: Iterable[Name], start: Fields) -> Fields:
        allowed, doses = self.source.doses(list(dict.fromkeys(names)))
        return _opened(allowed, self.source.solve(doses, start.weights(allowed)))

    def grown(self, plan: Fields, sets: Iterable[Sequence[Name]]) -> Fields:
        """Admit one set after another. Each joins all those before it."""
        admitted = list(plan.names)
        for names in sets:
            admitted += names
            plan = self.solved(admitted, plan)
        return plan

    def neighbours(self, name: Name, step: float, moves: Sequence[str]) -> list[Name]:
        return [name.turned(**{move: sign * step}) for move in moves for sign in (-1, 1)]

    def variants(self, name: Name) -> list[Name]:
        return wedged([name], self.wedges) + (self.reshape(name) if self.reshape else [])

    def refined(self, plan: Fields) -> Iterator[Fields]:
        """Halve the steps of gantry and table about the open fields."""
        step = COARSE_STEP
        while step > self.step and not self.hurry():
            step = max(self.step, -(-step // 2))
            for move in self.moves:
                plan = self.grown(plan, [[n for name in plan.names for n in self.neighbours(name, step, [move])]])
            if self.reshape:
                plan = self.grown(plan, [[other for name in plan.names for other in self.reshape(name)]])
            yield plan

    def reduced(self, plan: Fields, count: int, greedy_from: int) -> Iterator[Fields]:
        """Plans of fewer and fewer fields, down to `count`."""
        while len(plan.names) > count:
            names, doses = self.source.doses(plan.names)
            if len(names) > greedy_from or self.hurry():
                dropped = max(1, (len(names) - greedy_from) // 5)
                strongest = np.argsort(plan.x * (doses @ self.in_target), kind="stable")[dropped:]
                plan = self.solved([names[place] for place in sorted(strongest)], plan)
                if self.reshape and not self.hurry():  # segments must widen into the hole that one leaves
                    plan = replace(self, moves=()).adjusted(plan)
            else:
                trials = self.source.solve_without_each(doses, plan.x)
                gone = min(range(len(names)), key=lambda place: trials[place].value)
                plan = self.adjusted(_opened(names[:gone] + names[gone + 1 :], trials[gone]))
            yield plan

    def adjusted(self, plan: Fields) -> Fields:
        """Local search. The paper has the finest step alone; longer ones, wedges and leaves come first here."""
        for step in (0, 8 * self.step, 3 * self.step, self.step, 0) if self.moves else (0,):
            while not self.hurry():
                groups = [self.neighbours(n, step, self.moves) if step else self.variants(n) for n in plan.names]
                better = self._most_significant(
                    plan, [[n, *group] for n, group in zip(plan.names, groups, strict=True)]
                )
                if len(better.names) < len(plan.names) or better.value >= plan.value * (1 - GAIN):
                    break
                plan = better
        return plan

    def _most_significant(self, plan: Fields, groups: list[list[Name]]) -> Fields:
        together = self.solved((name for group in groups for name in group), plan)
        names, doses = self.source.doses(together.names)
        shares = dict(zip(names, together.x * (doses @ self.in_target), strict=True))
        chosen = [max(group, key=lambda name: shares.get(name, 0.0)) for group in groups]
        better = self.solved(chosen, plan)
        if better.value < plan.value and len(better.names) == len(plan.names):
            return better
        # Together the moves were too many. One of them alone may still gain.
        singles = (
            self.solved([*plan.names[:place], name, *plan.names[place + 1 :]], plan)
            for place, group in enumerate(groups)
            for name in group[1:]
            if name in shares and name not in plan.names
        )
        whole = (single for single in singles if len(single.names) == len(plan.names))
        return min(whole, key=lambda single: single.value, default=plan)


def _opened(names: Sequence[Name], weights: Weights) -> Fields:
    kept = np.flatnonzero(weights.x > 0)
    return Fields([names[place] for place in kept.tolist()], weights.x[kept], weights.value)
