"""What a solver may change of a plan, and the control points that follow from it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Indices
from bixel.datasets.errors import InputError
from bixel.datasets.linac.fluence_map import FluenceMap
from bixel.datasets.linac.mlc import Mlc
from bixel.datasets.linac.treatment import TreatmentBeam
from bixel.datasets.store.beam import read_positions
from bixel.pipeline.delivery.calculation import maps_of
from bixel.pipeline.delivery.fluence import maps_through
from bixel.pipeline.delivery.segments import rounded
from bixel.pipeline.delivery.windows import Window
from bixel.pipeline.work.plan import Plan
from bixel.solvers.fluence_terms import FluenceTerm, Rises, Smoothness
from bixel.solvers.optimise.problem import Problem
from bixel.workers.graph.placement import Solver
from bixel.workers.resident import BeamSet


@dataclass(frozen=True, eq=False)
class Controls:
    """This plainest kind is a fluence of beamlets, or the weights of fields, which is delivered as it is."""

    beams: BeamSet
    solver: Solver | None = None  # if not the job's
    of_beamlets: ClassVar[bool] = True  # whether there is a variable for each of the beams' beamlets

    @property
    def rounded(self) -> bool:
        return False

    def nearest(self, x: Floats, before: Floats | None = None) -> Floats:
        """The variables that come nearest to a fluence; or to what a descent from `before` took x to deliver."""
        return x

    def fluence(self, x: Floats) -> Floats:
        """As the descent sees it, on the matrix's columns."""
        return x

    def delivered(self, x: Floats) -> Floats | None:
        """The same of the control points, where that differs."""
        return None

    def scaled(self, x: Floats, factor: float) -> Floats:
        return factor * x

    def terms(self, problem: Problem, sparing: float) -> tuple[FluenceTerm, ...]:
        """What delivery costs, that the matrix does not show. `sparing` is the sum of the pulls toward less dose."""
        return ()

    def fluence_maps(self, x: Floats) -> list[FluenceMap]:
        delivered = self.delivered(x)
        return maps_of(self.beams, x if delivered is None else delivered)

    def dressed(self, plan: Plan) -> Plan:
        """The run's plan, from one whose `x` is the variables."""
        return plan


@dataclass(frozen=True, eq=False, kw_only=True)
class Levels(Controls):
    """A fluence that ideal leaves make in equal steps."""

    levels: int

    @property
    def rounded(self) -> bool:
        return True

    def delivered(self, x: Floats) -> Floats:
        return np.concatenate([rounded(own, self.levels) for own in self.beams.split(x)])


@dataclass(frozen=True, eq=False, kw_only=True)
class Windows(Controls):
    """What passes between a real MLC's leaves as they sweep across each field. What leaks through them comes on top."""

    mlc: Mlc
    fractions: int

    @cached_property
    def _windows(self) -> list[Window]:
        windows = [Window(beam, read_positions(self.beams.store, beam), self.mlc) for beam in self.beams.beams]
        if not any(window.swept_beamlets for window in windows):
            raise InputError(
                f"The leaves of the {self.mlc.name} go {self.mlc.overtravel_mm:g} mm past the axis, and every field "
                "lies further out. Set isocentre_mm under [beams] nearer to the target."
            )
        return windows

    def nearest(self, x: Floats, before: Floats | None = None) -> Floats:
        """A descent holds the leakage fixed. Where that has changed, the openings make up for it."""
        more = self._leakage(x) - (0.0 if before is None else self._leakage(before))
        return np.asarray(np.maximum(x - more, 0) * (x > 0))

    def _leakage(self, x: Floats) -> Floats:
        return np.concatenate([w.leakage(own) for w, own in zip(self._windows, self.beams.split(x), strict=True)])

    def delivered(self, x: Floats) -> Floats:
        return np.concatenate([w.fluence(own) for w, own in zip(self._windows, self.beams.split(x), strict=True)])

    def terms(self, problem: Problem, sparing: float) -> tuple[FluenceTerm, ...]:
        """Monitor units leak into what is to be spared. And beamlets that one leaf covers have to agree."""
        tuning, (left, right), unit = problem.tuning, self._tied, problem.scale / problem.level
        tie = Smoothness(left, right, tuning.tie * unit / problem.level * len(left) / self.beams.beamlets)
        price = unit * self.mlc.transmission * tuning.leaked * (sparing + tuning.least_pull)
        softness = tuning.small_step * problem.level / len(self.beams.beams)
        return tie, Rises(*self._steps, weight=price, softness=softness)

    @cached_property
    def _tied(self) -> tuple[Indices, Indices]:
        parts = zip(self._windows, self.beams.columns(), strict=True)
        left, right = np.concatenate([window.tied + columns.start for window, columns in parts], axis=1)
        return left, right

    @cached_property
    def _steps(self) -> tuple[Indices, Indices, Indices, Indices]:
        """The first four fields of `Rises`."""
        swept = (
            np.where(numbers < 0, -1, numbers + columns.start)
            for window, columns in zip(self._windows, self.beams.columns(), strict=True)
            for numbers in window.swept_beamlets
        )
        parts, sweeps = [], list[int]()
        for sweep, numbers in enumerate(swept):
            padded = np.pad(numbers, ((0, 0), (1, 1)), constant_values=-1)
            rows, steps = np.nonzero(np.maximum(padded[:, :-1], padded[:, 1:]) >= 0)
            parts.append([padded[rows, steps], padded[rows, steps + 1], rows + len(sweeps)])
            sweeps += [sweep] * len(padded)
        left, right, rows = np.concatenate(parts, axis=1)
        return left, right, rows, np.array(sweeps)

    def fluence_maps(self, x: Floats) -> list[FluenceMap]:
        return maps_through(self._treatments(x))

    def dressed(self, plan: Plan) -> Plan:
        return replace(plan, x=self.delivered(plan.x), treatments=self._treatments(plan.x))

    def _treatments(self, x: Floats) -> tuple[TreatmentBeam, ...]:
        parts = enumerate(zip(self._windows, self.beams.split(x), strict=True), 1)
        made = (replace(one, of_beam=n) for n, (window, own) in parts for one in window.treatments(own))
        return tuple(replace(one, number=n).through(self.mlc, self.fractions) for n, one in enumerate(made, 1))
