"""What a job will take in time, memory and disk. The rates were fitted to the benchmarks' runs."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bixel.datasets.anatomy.dose import MAX_NODES
from bixel.datasets.anatomy.grid import Singles
from bixel.datasets.store.case import Case
from bixel.pipeline.delivery.fluence import COARSE_DEGREES, STEP_DEGREES, maps_apart, maps_through
from bixel.pipeline.delivery.tally import high_doses
from bixel.pipeline.job.arc_table import turn_of
from bixel.pipeline.study.size import CUBE_MM, matrix_bytes
from bixel.pipeline.study.study import Study
from bixel.workers.engine.factored import RECORD_BYTES
from bixel.workers.monte_carlo.source import sources_of
from bixel.workers.tasks.forward import forward

START_BYTES, START_S = 0.5e9, 4.0
ROW_BYTES, VOXEL_BYTES, STORED_BYTES = 1200, 60, 12  # for the doses and bounds of a row; for a voxel of the grid
COPIES = 1.6  # of the matrices, with a working set
PASS_BYTES_A_SECOND, TRUE_POINTS_A_SECOND = 5e9, 7e7  # on one core
HISTORIES_A_SECOND = 3e5  # likewise
DEPOSIT_JOULES_A_MM = 2.7e-14  # what a particle leaves in a voxel, by its side, as far as the variance goes
NEAR = 0.3  # of the rows
SOLVED_DEGREES = 12.0  # of an arc, for each of the solver's directions


class Estimate(NamedTuple):
    core_seconds: float
    driver_bytes: float
    matrix_bytes: float  # over all workers
    disk_bytes: float

    def worker_bytes(self, workers: int = 1) -> float:
        return self.driver_bytes + COPIES * self.matrix_bytes / workers


def estimate_of(study: Study) -> Estimate:
    """A search for beams counts as one solve."""
    case, rows = study.case, len(study.case.order)
    degrees = sum(abs(turn_of(arc)) for arc in study.job.arc or ()) + sum(np.ptp(one.gantry) for one in study.given)
    if study.job.arc and case.grid:  # far from the targets, a fine grid's voxels share their dose
        rows = round(rows * (NEAR + (1 - NEAR) / np.maximum(CUBE_MM // np.array(case.grid.spacing_mm), 1).prod()))
    if study.given:
        matrices, passes, judgements = 0.0, 0, 1
    elif degrees:
        matrices, passes, judgements = degrees / SOLVED_DEGREES * RECORD_BYTES * rows, 700, 10
    else:
        matrices, (passes, judgements) = matrix_bytes(case, study.candidates), (200, 7) if study.steered else (400, 4)
    copies = 1 + len(study.job.robust.scenarios) * bool(study.optimise) if study.job.robust else 1
    directions = degrees / STEP_DEGREES + len(study.given or study.candidates) * (not degrees) * 4
    true_s = judgements * directions * (rows + MAX_NODES) / TRUE_POINTS_A_SECOND if case.has_image else 0.0
    solve_s = min(passes, study.job.solver.max_iterations) * matrices / PASS_BYTES_A_SECOND
    true_s += _histories(study) / HISTORIES_A_SECOND
    driver = START_BYTES + ROW_BYTES * len(case.order) + VOXEL_BYTES * case.voxels
    disk = copies * matrices + STORED_BYTES * case.voxels
    return Estimate(float(START_S + copies * (true_s + solve_s)), driver, float(copies * matrices), float(disk))


def histories_for(case: Case, particles: float, gy: Singles, uncertainty: float) -> float:
    """To reach that uncertainty, where the linac sends so many particles to give about that dose."""
    assert case.grid
    joules = float(gy[high_doses(case, gy)].mean()) * case.grid.voxel_cc / 1000
    deposits = joules / (DEPOSIT_JOULES_A_MM * 10 * case.grid.voxel_cc ** (1 / 3))
    return particles / deposits / uncertainty**2 if deposits else 0.0


def _histories(study: Study) -> float:
    case, table = study.case, study.job.monte_carlo
    if not (table and (sources := sources_of(maps_apart(study.given), case.position))):
        return 0.0
    gy = forward(case.path, case.id, [[own] for own in maps_through(study.given, COARSE_DEGREES)], True, None)[0]
    return histories_for(case, sum(own.particles for own in sources), gy, table.uncertainty)


def of_many(estimates: Iterable[Estimate]) -> Estimate:
    """Runs that follow each other."""
    seconds, driver, matrices, disk = np.array(list(estimates)).T.tolist()
    return Estimate(sum(seconds), max(driver), max(matrices), sum(disk))


def asked_for(size: float) -> str:
    """The memory to ask a batch system for, with room for the estimate's error."""
    return f"{max(2, math.ceil(1.5 * size / 1e9))}GB"
