"""Honest dose for matrices that are cut short: the forward calculation, and the correction that it gives."""

import math
from dataclasses import replace

import numpy as np

from bixel.datasets.blocks import padded
from bixel.datasets.case import Case
from bixel.datasets.grid import Floats
from bixel.pipeline.planning.beams import USUAL_CUTOFF_MM
from bixel.pipeline.planning.plan import Plan
from bixel.pipeline.planning.run import Run
from bixel.solvers.objective import Objective
from bixel.workers.resident import BeamSet
from bixel.workers.tasks.forward import full_dose

WIDE_FIELD_MM2 = 110.0**2  # in smaller fields the usual cut-off loses under 3%
TOLERATED_LOSS = 0.03


def full_dose_of(run: Run, beams: BeamSet, x: Floats, *, everywhere: bool) -> Floats:
    """One value a voxel, by a few tasks for each thread."""
    fluence, count = beams.split(x), len(beams.beams)
    step = math.ceil(count / (4 * sum(worker.threads for worker in run.pool.workers())))
    pieces = [slice(start, start + step) for start in range(0, count, step)]
    with run.stage("forward"):
        futures = [
            run.pool.submit("forward", full_dose, replace(beams, beams=beams.beams[piece]), fluence[piece], everywhere)
            for piece in pieces
        ]
        dose = np.zeros(run.study.case.voxels)
        while futures:  # in order, so that the sum is the same each time
            dose += run.pool.result(futures.pop(0))
    return dose


def full_dose_here(beams: BeamSet, x: Floats) -> Floats:
    return full_dose(beams, beams.split(x), True).astype(np.float64)


def by_rows(case: Case, dose: Floats) -> Floats:
    rows = np.zeros(padded(len(case.order)))
    rows[: len(case.order)] = dose.ravel()[case.order]
    return rows


def _target_ratio(objective: Objective, cut: Floats, full: Floats) -> float:
    terms = [term for term in objective.terms if term.penalty.under] or objective.terms
    reached = sum(float(cut[term.rows].sum()) for term in terms)
    return sum(float(full[term.rows].sum()) for term in terms) / reached if reached > 0 else 1.0


def corrected(objective: Objective, cut: Floats, full: Floats) -> Objective:
    """The objective of a matrix's dose that is exact for the plan which gave `cut` and `full`, and good near it.

    Scatter follows a broad change of fluence in full and a fine one not at all. The gain lies between the two, so that
    either is misjudged by only half, and repeated corrections settle quickly.
    """
    gain = objective.gain if objective.offset is not None else (1 + _target_ratio(objective, cut, full)) / 2
    return replace(objective, gain=gain, offset=full - gain * cut)


def warn_of_lost_scatter(run: Run, plan: Plan) -> None:
    """Wide fields lose scatter even at the usual cut-off. Measure how much, and say so where it matters."""
    beams, x, cut, objective = plan.beams, plan.x, plan.dose, Objective(run.study.aims.terms)
    if run.study.full_kernels or cut is None:
        return
    if any(beam.engine and beam.engine["cutoff_mm"] < USUAL_CUTOFF_MM for beam in beams.beams):
        run.progress.warn(
            "With a short cutoff_mm and full_kernels = false, the reported dose lacks much of its scatter."
        )
        return
    if not any(beam.engine and beam.beamlets * beam.engine["beamlet_mm"] ** 2 > WIDE_FIELD_MM2 for beam in beams.beams):
        return
    full = by_rows(run.study.case, full_dose_of(run, beams, x, everywhere=False))
    if (excess := _target_ratio(objective, cut, full) - 1) > TOLERATED_LOSS:
        run.progress.warn(
            f"With the scatter from beyond cutoff_mm, the targets' mean dose is {excess:.1%} higher than reported. Set "
            "full_kernels = true under [beams] to plan with it."
        )
