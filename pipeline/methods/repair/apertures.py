"""Fixed apertures in place of beamlets, chosen from the anatomy as in Ketabchi, Moosaei and Xiao (2013), section 3."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.beam import Beam, read_positions
from bixel.datasets.blocks import from_columns
from bixel.datasets.errors import InputError
from bixel.datasets.grid import Floats
from bixel.pipeline.delivery.calculation import shots_of
from bixel.pipeline.delivery.segments import Sequenced, sequence_plan
from bixel.pipeline.planning.plan import Plan
from bixel.pipeline.planning.run import Run
from bixel.pipeline.planning.solving import Solving, solver_of
from bixel.solvers.state import State
from bixel.workers.engine.beamlets import lattice_of
from bixel.workers.graph.placement import OnDriver, dose_task
from bixel.workers.matrices.block_matrix import BlockMatrix
from bixel.workers.tasks.forward import forward
from bixel.workers.tasks.scenarios import costs_and_peaks

# A beamlet covers a boost, or strikes an organ, if it gives it this share of the most that it gives any limited voxel.
COVERS, STRIKES = 0.15, 0.5
Mask = NDArray[np.bool_]


def _shapes(run: Run, beam: Beam) -> list[Mask]:
    """In this order: all targets, the boost, the targets with each organ shielded from either side, and the halves."""
    case, limits, beams = run.study.case, run.study.limits, run.beam_set([beam])
    positions = read_positions(case.path, beam)
    if positions is None or beam.beamlet_mm is None:
        raise InputError(f"Apertures need to know where beamlets lie, and the beam at {beam.label} came without that.")
    targets = sorted(run.study.prescription, key=run.study.prescription.__getitem__)
    organs = [name for name in dict.fromkeys(named.structure for named in limits) if name not in targets]
    names = [*targets[-1:], *organs, *targets[:-1]]
    rows = [case.rows(case.structures[name]) for name in names]
    found = run.pool.results(
        run.pool.submit("peaks", costs_and_peaks, beams, np.zeros(beams.rows), own) for own in rows
    )
    peaks = np.array([peak for _, peak in found])
    shares, numbers = peaks / (peaks.max() or 1), lattice_of(positions, beam.beamlet_mm)[0]
    present = numbers >= 0

    def by_beamlet(cells: Mask) -> Mask:
        chosen = np.zeros(beam.beamlets, dtype=bool)
        chosen[numbers[cells & present]] = True
        return chosen

    shapes = [np.ones(beam.beamlets, dtype=bool), shares[0] >= COVERS]
    for share in shares[1 : 1 + len(organs)]:
        struck = present & (share >= STRIKES)[numbers]
        shapes += [by_beamlet(struck.cumsum(axis=1) == 0), by_beamlet(struck[:, ::-1].cumsum(axis=1)[:, ::-1] == 0)]
    halves = positions > positions.mean(axis=0)
    shapes += [halves[:, 1], ~halves[:, 1], halves[:, 0], ~halves[:, 0]]
    return list({shape.tobytes(): shape for shape in shapes if shape.any()}.values())


class ApertureSolving(Solving):
    """Its variables are the apertures' weights. Their matrix is small, so the driver holds it."""

    def __post_init__(self) -> None:
        run, table = self.run, self.run.study.job.repair
        assert table and table.apertures
        self.table, self.where, self.motion = run.study.job.solver, "task", None
        self.solver, self.corrects = solver_of(self.table), False
        with run.stage("apertures"):
            ranked = [
                (rank, n, s) for n, beam in enumerate(self.beams.beams) for rank, s in enumerate(_shapes(run, beam))
            ]
            chosen = sorted(ranked, key=lambda found: found[:2])[: table.apertures]
            self.shapes: Floats = np.zeros((len(chosen), self.beams.beamlets))
            self.owners = [number for _, number, _ in chosen]
            for row, (_, number, shape) in zip(self.shapes, chosen, strict=True):
                row[self.beams.columns()[number]] = shape
            doses = self._doses()
        self.variables, self.objective = len(chosen), replace(self.objective, smoothness=())
        self.placed = OnDriver(BlockMatrix([from_columns(doses)]))

    def _doses(self) -> Floats:
        """Apertures × rows. They are few, so each gets its true dose, and no correction is left to make."""
        pool, case = self.run.pool, self.run.study.case
        if not self.run.study.full_kernels:
            return np.array(pool.results(pool.submit("plan-dose", dose_task, self.beams, row) for row in self.shapes))
        shots = (shots_of(self.beams, row)[owner] for row, owner in zip(self.shapes, self.owners, strict=True))
        tasks = (pool.submit("forward", forward, case.path, case.id, [[shot]], False, None) for shot in shots)
        return np.asarray(np.concatenate(pool.results(tasks)).clip(0))

    def fluence(self, x: Floats) -> Floats:
        return x @ self.shapes

    def plan_of(self, state: State) -> Plan:
        assert state.x is not None
        plan = replace(super().plan_of(state), facts={"apertures": state.x.tolist()})
        return replace(plan, segments=self._segments(state.x)) if state.reason else plan

    def _segments(self, weights: Floats) -> list[Sequenced] | None:
        """The apertures as they are. One that a leaf pair cannot make at once takes several segments."""
        found, beams = [], self.beams
        for number, (beam, columns) in enumerate(zip(beams.beams, beams.columns(), strict=True)):
            own = [w * row[columns] for w, row, n in zip(weights, self.shapes, self.owners, strict=True) if n == number]
            own = own or [np.zeros(beam.beamlets)]
            parts = sequence_plan([beam] * len(own), own, [read_positions(beams.store, beam)] * len(own), 1)
            if parts is None:
                return None
            apertures = [aperture for part in parts for aperture in part.apertures]
            found.append(Sequenced(np.sum(own, axis=0), parts[0].leaf_edges_mm, apertures))
        return found
