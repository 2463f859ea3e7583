"""The dose of fluence maps, for a user's own scripts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.datasets.linac.fluence_map import FluenceMap
from bixel.datasets.store.beam import Beam, find_beam, read_positions
from bixel.datasets.store.case import Case, PathLike
from bixel.pipeline.delivery.calculation import are_computed, doses_of
from bixel.pipeline.doses import case_of
from bixel.pipeline.job.file import Job
from bixel.pipeline.result import Result
from bixel.pipeline.study.beams import choose_beams
from bixel.workers.tasks.beams import BeamSpec
from bixel.workers.tasks.forward import map_of


def calculate(
    case: Case | Result | PathLike, beams: Mapping[str, Any] | Sequence[Beam], fluence: Sequence[ArrayLike]
) -> Floats:
    """The true dose in Gy, on the case's grid, as (z, y, x).

    `beams` takes the keys of a job's [beams], or is some of `result.beams`. Each beam's fluence is a map (v, u) of
    `beamlet_mm` cells, centred on its axis. For a result's beam it may be a value for each beamlet, as in
    `result.fluence`. A fluence of 1 is 100 MU.
    """
    case = case_of(case)
    if not case.has_image:
        raise InputError(f"The case {case.name} has no CT, so no dose can be calculated for it.")
    chosen = _of_table(case, beams) if isinstance(beams, Mapping) else _of_result(beams)
    if not isinstance(fluence, Sequence | np.ndarray):
        raise InputError(f"The fluence is a {type(fluence).__name__}. Give a list, with a map for each beam.")
    if len(fluence) != len(chosen):
        raise InputError(f"There are {len(chosen)} beams and {len(fluence)} fluence maps. Give a list of one for each.")
    fluence_maps = []
    for number, (beam, given) in enumerate(zip(chosen, fluence, strict=True), 1):
        values = _checked(number, given)
        if isinstance(beam, Beam) and (values.ndim == 1 or beam.conformal):
            fluence_maps.append(_shot_of_beamlets(number, case, beam, values))
        else:
            fluence_maps.append(_shot_of_map(number, BeamSpec.of(beam) if isinstance(beam, Beam) else beam, values))
    return doses_of(case, [fluence_maps], None)[0].values


def _of_table(case: Case, keys: Mapping[str, Any]) -> Sequence[Beam | BeamSpec]:
    table = Job.load({"case": case, "beams": {**keys, "full_kernels": True}}).beams
    assert table is not None
    if not (table.isocentre_mm or table.targets or case.targets or "isocentre_mm" in case.defaults.get("beams", {})):
        raise InputError("The case has no target to centre the beams on. Give `beams` an isocentre_mm.")
    return choose_beams(case, table, list(case.targets), aimed=False)[0]


def _of_result(beams: object) -> Sequence[Beam]:
    listed = list(beams) if isinstance(beams, Sequence) else [beams]
    if not (own := [beam for beam in listed if isinstance(beam, Beam)]) or len(own) < len(listed):
        raise InputError('Give `beams` as a dict, such as {"gantry": [0, 90]}, or as `result.beams`.')
    if not are_computed(own):
        raise InputError(
            "These beams are imported matrices, arcs or an RT Plan's, so a fluence does not tell their dose. Give "
            '`beams` as a dict, or run a job with method = "recalculate".'
        )
    return own


def _checked(number: int, given: ArrayLike) -> Floats:
    try:
        fluence = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"Fluence map {number} is not an array of numbers.") from None
    if not np.isfinite(fluence).all() or fluence.min(initial=0) < 0:
        raise InputError(f"Fluence map {number} has values that are negative or not finite.")
    return fluence


def _shot_of_beamlets(number: int, case: Case, beam: Beam, fluence: Floats) -> FluenceMap:
    if fluence.shape != (beam.beamlets,):
        raise InputError(f"Fluence {number} has the shape {fluence.shape}, and its beam {beam.beamlets} beamlets.")
    if beam.conformal:
        return map_of(beam, None, fluence)
    if find_beam(case.path, beam.key) is None:
        raise InputError(
            f"The case's store does not hold beam {number}, so where its beamlets lie is not known. Give a map (v, u), "
            'or run a job with method = "recalculate".'
        )
    return map_of(beam, read_positions(case.path, beam), fluence)


def _shot_of_map(number: int, spec: BeamSpec, fluence: Floats) -> FluenceMap:
    optics = spec.optics
    if fluence.ndim != 2 or not fluence.size:
        raise InputError(f"Fluence map {number} has the shape {fluence.shape}. It needs rows (v) and columns (u).")
    v, u = (optics.beamlet_mm * (np.arange(cells + 1.0) - cells / 2) for cells in fluence.shape)
    if fluence.any():  # a border of zeros would only cost time
        (top, bottom), (left, right) = (np.flatnonzero(fluence.any(axis=axis))[[0, -1]] for axis in (1, 0))
        fluence, v, u = fluence[top : bottom + 1, left : right + 1], v[top : bottom + 2], u[left : right + 2]
    where = spec.gantry, spec.couch, spec.collimator, spec.isocentre_mm
    return FluenceMap(*where, optics.machine, optics.machine_key, fluence, u, v)
