"""Fixed apertures in place of beamlets, chosen from the anatomy as in Ketabchi, Moosaei and Xiao (2013), section 3."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.datasets.linac.fluence_map import FluenceMap
from bixel.datasets.store.beam import Beam, read_positions
from bixel.datasets.store.blocks import from_columns
from bixel.pipeline.delivery.calculation import maps_of
from bixel.pipeline.delivery.segments import Sequenced, sequence_plan
from bixel.pipeline.delivery.treatments import treatments_of
from bixel.pipeline.planning.bounds import bounds_of
from bixel.pipeline.planning.controls import Controls
from bixel.pipeline.planning.model import RunModel
from bixel.pipeline.planning.solving import Solving
from bixel.pipeline.work.plan import Plan
from bixel.pipeline.work.run import Run
from bixel.workers.engine.beamlets import lattice_of
from bixel.workers.graph.placement import OnDriver, dose_task
from bixel.workers.matrices.block_matrix import BlockMatrix
from bixel.workers.resident import BeamSet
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


@dataclass(frozen=True, eq=False, kw_only=True)
class Apertures(Controls):
    """The weights of fixed apertures."""

    of_beamlets = False
    shapes: Floats  # apertures × beamlets
    owners: list[int]  # each one's beam
    sequenced: bool

    def fluence_maps(self, x: Floats) -> list[FluenceMap]:
        return maps_of(self.beams, x @ self.shapes)

    def dressed(self, plan: Plan) -> Plan:
        x, facts = plan.x @ self.shapes, plan.facts | {"apertures": plan.x.tolist()}
        segments = self._segments(plan.x) if self.sequenced and plan.solver["reason"] else None
        return replace(
            plan, x=x, facts=facts, treatments=treatments_of(self.beams.beams, self.beams.split(x), segments)
        )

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


def model_of_apertures(run: Run, beams: BeamSet, most: int, deadline: float) -> RunModel:
    """Their matrix is small, so the driver holds it."""
    study, solving = run.study, Solving(run, beams)
    with run.stage("apertures"):
        ranked = [(rank, n, s) for n, beam in enumerate(beams.beams) for rank, s in enumerate(_shapes(run, beam))]
        chosen = sorted(ranked, key=lambda found: found[:2])[:most]
        shapes, owners = np.zeros((len(chosen), beams.beamlets)), [number for _, number, _ in chosen]
        for row, (_, number, shape) in zip(shapes, chosen, strict=True):
            row[beams.columns()[number]] = shape
        controls = Apertures(beams, shapes=shapes, owners=owners, sequenced=bool(study.job.delivery.sequence))
        solving.placed = OnDriver(BlockMatrix([from_columns(_doses(run, controls))]))
    solving.where, solving.variables = "task", len(chosen)
    return RunModel(solving, controls, study.aims.of_dose.on(beams), bounds_of(study), deadline, study.full_kernels)


def _doses(run: Run, apertures: Apertures) -> Floats:
    """Apertures × rows. They are few, so each gets its true dose."""
    pool, case, beams = run.pool, run.study.case, apertures.beams
    if not run.study.full_kernels:
        return np.array(pool.results(pool.submit("plan-dose", dose_task, beams, row) for row in apertures.shapes))
    fluence_maps = (maps_of(beams, row)[owner] for row, owner in zip(apertures.shapes, apertures.owners, strict=True))
    tasks = (
        pool.submit("forward", forward, case.path, case.id, [[fluence_map]], False, None)
        for fluence_map in fluence_maps
    )
    return np.asarray(np.concatenate(pool.results(tasks)).clip(0))
