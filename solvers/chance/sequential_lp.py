"""Algorithm 1 of Ólafsson and Wright (2006): the chance-constrained program by sequential linear programming.

Each step minimises τ with every g linearised at x, within a trust region. A deviation grows in proportion to x, so its
linearisation has no constant term. The dose errors enter through one more variable, q ≥ Σⱼ σⱼ²xⱼ·(x + Δx)ⱼ, which keeps
the rows sparse. Rows join the program only once they are exceeded, and each program starts from the last one's basis.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from bixel.solvers.chance.model import ChanceModel, Moments
from bixel.solvers.limits.hinge_program import HingeProgram, Rowwise, stack_rows
from bixel.solvers.terms import Rows, Vector

FIRST_REGION = 0.3  # of the largest fluence of the first solution
PAPERS_FIRST_REGION = 30.0  # the stopping rule has min(1, Δ) in the paper's units
FIRST_PENALTY = 50.0  # ν, in the dearest cost of a Gy in one voxel
MOST_STEPS = 300
ROWS_AT_ONCE = 512


@dataclass(frozen=True, eq=False)
class Step:
    """A line of the paper's Table 4.3, and the point that it leaves."""

    x: Vector
    at: Moments
    region: float
    model: float
    penalised: float
    criterion: float
    rows: int  # in the linear program
    last: bool


class _Programs:
    def __init__(self, model: ChanceModel, matrices: Sequence[Rowwise]) -> None:
        self.model, self.matrices = model, matrices
        self.joined: list[Rows] = []
        self.held = np.zeros(len(model.stack), dtype=bool)
        self._last: HingeProgram | None = None

    def moments(self, x: Vector) -> Moments:
        return self.model.moments(np.array([matrix.dose(x) for matrix in self.matrices]), x)

    def solve(self, x: Vector, at: Moments, region: float) -> tuple[Vector, float]:
        """Subproblem 3.4, in x + Δx. At x = 0 there is no deviation, and it is the program for the expected dose."""
        model, stack, n = self.model, self.model.stack, len(x)
        slopes, error_slopes = model.slopes(at)
        size = float(np.linalg.norm(model.errors * x)) or 1.0  # so that q is about as large as a dose
        lower, upper = np.append(np.maximum(x - region, 0), 0), np.append(x + region, np.inf)
        program = HingeProgram(np.append(model.cost, 0), lower, upper)
        program.add(np.append(model.errors**2 * x / size, -1)[None], np.zeros(1), np.full(1, np.inf))

        def add(chosen: Rows) -> None:
            for part in np.array_split(chosen, -(-len(chosen) // ROWS_AT_ONCE)):
                rows = sum(
                    k[part, None] * stack_rows(a, stack, part) for k, a in zip(slopes, self.matrices, strict=True)
                )
                bounds = stack.signs[part] * stack.doses[part]
                program.add(np.c_[rows, size * error_slopes[part]], bounds, stack.weights[part])

        def join(chosen: Rows) -> None:
            self.joined.append(chosen)
            add(chosen)

        def excess(new: Vector) -> Vector:
            linear = sum(k * stack.gather(a.dose(new[:n])) for k, a in zip(slopes, self.matrices, strict=True))
            q = float(model.errors**2 * x @ new[:n])
            return np.asarray(linear + error_slopes * q - stack.signs * stack.doses)

        if self.joined:
            add(np.concatenate(self.joined))
        if self._last:
            program.start_from(self._last)
        self._last = program
        new, value = program.solve_lazily(excess, join, self.held)
        return new[:n], value


def _with_penalty(model: ChanceModel, share: float) -> ChanceModel:
    stack = copy(model.stack)
    stack.weights = np.where(model.hard, share, 1) * stack.weights
    return replace(model, stack=stack)


def sequential_lp(
    full: ChanceModel, matrices: Sequence[Rowwise], tolerance: float, enough: float, x: Vector | None = None
) -> Iterator[Step]:
    """`tolerance` is η, and `enough` the violation at which a limit counts as kept.

    A large ν makes each step's small violations costly, and so the steps short. It starts as in the paper, and rises
    toward that of `full` only while limits stay broken.
    """
    weights, zero = full.stack.weights, np.zeros(len(full.cost))
    dearest = weights[~full.hard].max(initial=0) or full.cost.max(initial=0)
    share = float(np.clip(FIRST_PENALTY * dearest / (weights[full.hard].max(initial=0) or 1), 1e-9, 1))
    programs = _Programs(model := _with_penalty(full, share), matrices)
    if x is None:
        x, _ = programs.solve(zero, programs.moments(zero), np.inf)
    at, first = programs.moments(x), FIRST_REGION * float(x.max()) or 1.0
    region = first
    for _ in range(MOST_STEPS):
        value, (trial, promised) = model.penalised(x, at.excess), programs.solve(x, at, region)
        criterion = (value - promised) / (value or 1) / min(1, PAPERS_FIRST_REGION * region / first)
        line, tried = (region, promised, value, criterion, int(programs.held.sum())), programs.moments(trial)
        if model.penalised(trial, tried.excess) < value:
            x, at, region = trial, tried, 1.5 * region
        else:
            region = 0.5 * float(np.abs(trial - x).max())
        last = criterion <= tolerance or region <= 1e-6 * first
        if last and share < 1 and model.violation(at.excess) > enough:
            share, last, region = min(1.0, 5 * share), False, max(region, 1e-3 * first)
            programs.model = model = _with_penalty(full, share)
        yield Step(x, at, *line, last)
        if last:
            return
