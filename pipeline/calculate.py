"""The dose of fluence maps, for a user's own scripts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bixel.datasets.case import Case, PathLike
from bixel.datasets.errors import InputError
from bixel.datasets.grid import Floats
from bixel.datasets.shot import Shot
from bixel.datasets.sources import open_case
from bixel.pipeline.delivery.calculation import doses_of
from bixel.pipeline.job.file import Job
from bixel.pipeline.planning.beams import choose_beams
from bixel.workers.tasks.beams import BeamSpec


def calculate(case: Case | PathLike, beams: Mapping[str, Any], fluence: Sequence[ArrayLike]) -> Floats:
    """The dose in Gy by the best engine, on the case's grid, as (z, y, x).

    `beams` takes the keys of a job's [beams]. Each beam's fluence is a map (v, u) of `beamlet_mm` cells, centred on its
    axis. A fluence of 1 is 100 MU.
    """
    case = case if isinstance(case, Case) else open_case(str(case))
    if not case.has_image:
        raise InputError(f"The case {case.name} has no CT, so no dose can be calculated for it.")
    table = Job.load({"case": case, "beams": {**beams, "full_kernels": True}}).beams
    assert table is not None
    if not (table.isocentre_mm or table.targets or case.targets or "isocentre_mm" in case.defaults.get("beams", {})):
        raise InputError("The case has no target to centre the beams on. Give `beams` an isocentre_mm.")
    specs = [
        spec for spec in choose_beams(case, table, list(case.targets), aimed=False)[0] if isinstance(spec, BeamSpec)
    ]
    if len(fluence) != len(specs):
        raise InputError(f"There are {len(specs)} beams and {len(fluence)} fluence maps. Give a list of one for each.")
    shots = [_shot(number, spec, own) for number, (spec, own) in enumerate(zip(specs, fluence, strict=True), 1)]
    return doses_of(case, [shots], None)[0].values


def _shot(number: int, spec: BeamSpec, given: ArrayLike) -> Shot:
    try:
        fluence, optics = np.array(given, dtype=np.float64), spec.optics
    except (TypeError, ValueError):
        raise InputError(f"Fluence map {number} is not an array of numbers.") from None
    if fluence.ndim != 2 or not fluence.size:
        raise InputError(f"Fluence map {number} has the shape {fluence.shape}. It needs rows (v) and columns (u).")
    if not np.isfinite(fluence).all() or fluence.min() < 0:
        raise InputError(f"Fluence map {number} has values that are negative or not finite.")
    v, u = (optics.beamlet_mm * (np.arange(cells + 1.0) - cells / 2) for cells in fluence.shape)
    if fluence.any():  # a border of zeros would only cost time
        (top, bottom), (left, right) = (np.flatnonzero(fluence.any(axis=axis))[[0, -1]] for axis in (1, 0))
        fluence, v, u = fluence[top : bottom + 1, left : right + 1], v[top : bottom + 2], u[left : right + 2]
    where = spec.gantry, spec.couch, spec.collimator, spec.isocentre_mm
    return Shot(*where, optics.machine, optics.machine_key, fluence, u, v)
