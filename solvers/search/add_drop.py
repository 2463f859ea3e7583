"""Add/Drop: a local search over sets of beams. Algorithm 1 of Aleman, Mišić and Sharpe (2013).

A neighbour is the current set with one beam moved along one degree of freedom by up to `radius` steps. The search asks
for a batch of neighbours, is told their values, and moves to the best if that is better. It is at a local minimum when
no neighbour is left to ask for. It knows beams only by their numbers, and never computes a value itself.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

BeamNumbers = tuple[int, ...]
Near = dict[int, list[int]]  # along one degree of freedom: each candidate's neighbours


class Move(NamedTuple):
    slot: int  # the place in the set
    entering: int


def neighbourhoods(angles: Mapping[int, tuple[float, float, float]], radius: int) -> list[Near]:
    """For each degree of freedom that varies, and each candidate: those within `radius` steps of it, nearest first.

    `angles` are (gantry, couch, couch_z). Steps are counted among the candidates that share the other two. The gantry
    wraps around; the couch's angle and position do not.
    """
    places = {n: (gantry % 360, 180 - (180 - couch) % 360, couch_z) for n, (gantry, couch, couch_z) in angles.items()}
    degrees = []
    for axis in (0, 2, 1):
        lines: dict[tuple[float, ...], list[int]] = defaultdict(list)
        for number in sorted(places, key=lambda number: places[number][axis]):
            lines[tuple(round(value, 6) for i, value in enumerate(places[number]) if i != axis)].append(number)
        near: Near = {}
        for line in lines.values():
            for at, number in enumerate(line):
                steps = [at + side * step for step in range(1, min(radius, len(line)) + 1) for side in (1, -1)]
                reached = [line[step % len(line)] for step in steps if axis == 0 or 0 <= step < len(line)]
                near[number] = [other for other in dict.fromkeys(reached) if other != number]
        if any(near.values()):
            degrees.append(near)
    return degrees


@dataclass
class Walk:
    """One search, from one start. Its fields are all that is needed to resume it."""

    beams: list[int]
    value: float
    turn: int = 0  # the next (beam, degree of freedom) pair of the cycle
    moves: int = 0
    failed: list[list[int]] = field(default_factory=list)  # (leaving, entering) pairs that did not help

    def after(self, move: Move) -> list[int]:
        return [move.entering if slot == move.slot else beam for slot, beam in enumerate(self.beams)]

    def open_moves(self, near: Near, slot: int, solved: set[BeamNumbers]) -> list[Move]:
        moves = (Move(slot, other) for other in near[self.beams[slot]] if other not in self.beams)
        return [move for move in moves if key_of(self.after(move)) not in solved]

    def all_open_moves(self, degrees: list[Near], solved: set[BeamNumbers]) -> list[Move]:
        return [m for slot in range(len(self.beams)) for near in degrees for m in self.open_moves(near, slot, solved)]

    def ask_in_turn(self, degrees: list[Near], solved: set[BeamNumbers]) -> list[Move]:
        """Sequential cycling: the neighbourhood of the next (beam, degree of freedom) pair that has any left."""
        pairs = len(self.beams) * len(degrees)
        for _ in range(pairs):
            slot, degree = divmod(self.turn % pairs, len(degrees))
            self.turn += 1
            if moves := self.open_moves(degrees[degree], slot, solved):
                return moves
        return []

    def ask_by_promise(self, moves: list[Move], promise: Callable[[Move], float], count: int) -> list[Move]:
        """The most promising moves. One that failed from an earlier set will most likely fail again, so it waits."""
        failed = {tuple(pair) for pair in self.failed}
        return sorted(moves, key=lambda m: ((self.beams[m.slot], m.entering) in failed, -promise(m)))[:count]

    def tell(self, moves: Sequence[Move], values: Sequence[float], least_gain: float) -> Move | None:
        """Take the best move if it gains more than `least_gain` of the value, which is what the values are good to."""
        bar = self.value * (1 - least_gain)
        for move, value in zip(moves, values, strict=True):
            if value >= bar and (pair := [self.beams[move.slot], move.entering]) not in self.failed:
                self.failed.append(pair)
        value, move = min(zip(values, moves, strict=True))
        if value >= bar:
            return None
        self.beams, self.value, self.moves = self.after(move), value, self.moves + 1
        return move


def key_of(beams: Sequence[int]) -> BeamNumbers:
    return tuple(sorted(beams))
