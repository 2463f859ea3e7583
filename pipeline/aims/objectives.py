"""From a job's [[objective]] tables to terms on the rows of a case's matrices."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Indices
from bixel.datasets.errors import InputError
from bixel.datasets.store.beam import Beam, read_positions
from bixel.datasets.store.case import Case
from bixel.pipeline.aims.fall_off import Targets
from bixel.pipeline.job.tables import ObjectiveTable
from bixel.solvers.fluence_terms import Smoothness
from bixel.solvers.function_term import FunctionTerm
from bixel.solvers.objective import Objective
from bixel.solvers.terms import MapTerm, MeanTerm, Penalty, Term, VolumeTerm, VoxelTerm
from bixel.workers.engine.beamlets import lattice_of
from bixel.workers.resident import BeamSet

USUAL_GY = 60.0  # the scale of the doses, where a job names none


@dataclass(frozen=True)
class Aims:
    """A job's objective, before it is tied to a set of beams."""

    terms: tuple[Term, ...]
    term_labels: tuple[str, ...]
    smoothness: tuple[float, ...]  # weights
    doses: dict[str, float]  # the structures that are to get dose, and the most that is asked for in each
    tables: tuple[ObjectiveTable, ...] = ()  # a user's own, with structures spelled as the case spells them
    calm: float = 0.0  # the weight of a further smoothness, which stands for the dose between the voxel centres

    def on(self, beams: BeamSet) -> Objective:
        return self._with(beams.beams, (_stored_pairs(beams.store, beam) for beam in beams.beams))

    def at(self, beams: Sequence[Beam], positions_mm: Sequence[Floats]) -> Objective:
        """The same for beams that are not stored."""
        return self._with(beams, map(_pairs, beams, positions_mm))

    def _with(self, beams: Sequence[Beam], pairs: Iterable[Indices]) -> Objective:
        if not (weights := self._fluence_weights):
            return Objective(self.terms)
        starts = np.cumsum([0, *(beam.beamlets for beam in beams)])
        left, right = np.concatenate([start + own for start, own in zip(starts, pairs, strict=False)], axis=1)
        return Objective(self.terms, tuple(Smoothness(left, right, weight) for _, weight in weights))

    @property
    def _fluence_weights(self) -> list[tuple[str, float]]:
        own = [("Fluence smoothness", weight) for weight in self.smoothness]
        return [*own, ("Dose between the voxel centres", self.calm)] if self.calm else own

    @property
    def of_dose(self) -> "Aims":
        """Without the terms in the fluence."""
        return replace(self, smoothness=(), calm=0.0)

    def plus(self, own: "Aims") -> "Aims":
        """Derived terms, and a user's on top of them."""
        terms, labels = self.terms + own.terms, self.term_labels + own.term_labels
        smoothness = own.smoothness or self.smoothness
        return replace(self, terms=terms, term_labels=labels, smoothness=smoothness, tables=own.tables)

    def labelled(self, values: Sequence[float]) -> dict[str, float]:
        """`Objective.values`, with those of one label added up."""
        sums: dict[str, float] = {}
        labels = (*self.term_labels, *(label for label, _ in self._fluence_weights))
        for label, value in zip(labels, values, strict=True):
            sums[label] = sums.get(label, 0.0) + value
        return sums


def bind_objectives(
    case: Case, tables: Sequence[ObjectiveTable], prescription: Mapping[str, float] | None = None
) -> Aims:
    """With no `prescription`, the targets are the structures that the tables ask dose for."""
    if not any(table.under or table.over or (table.function and table.weight) for table in tables):
        raise InputError(
            "Neither the job nor the case has an objective on dose. Give a prescription, or an [[objective]] with a "
            "structure, a dose, and an `under` or `over` weight above 0."
        )
    spelled = [
        table
        if table.type in ("smoothness", "fall-off", "ceiling")
        else table.model_copy(
            update={
                "structure": case.structure_name(table.structure),
                "exclude": [case.structure_name(name) for name in table.exclude],
            }
        )
        for table in tables
    ]
    on_dose = [_with_mean_dose(case, table) for table in spelled if table.type != "smoothness"]
    asking = (table for table in on_dose if table.dose and (table.weight if table.function else table.under))
    wanted = sorted(asking, key=lambda table: table.dose)
    doses = {table.structure: table.dose for table in wanted}
    reach_mm = max(max(table.distances_mm[-1], table.beyond_mm, table.within_mm or 0) for table in on_dose)
    targets = Targets(case, dict(prescription or doses), reach_mm)
    terms = [(table.name or label, term) for table in on_dose for label, term in _terms(case, table, targets)]
    return Aims(
        terms=tuple(term for _, term in terms),
        term_labels=tuple(label for label, _ in terms),
        smoothness=tuple(table.weight for table in spelled if table.type == "smoothness"),
        doses=doses,
        tables=tuple(spelled),
    )


def doses_by_row(case: Case, paths: list[str], rows: Indices) -> Floats:
    return case.dose(paths).ravel()[case.order[rows]]


def _with_mean_dose(case: Case, table: ObjectiveTable) -> ObjectiveTable:
    """That of its voxels, where each has its own."""
    if not table.dose_from:
        return table
    doses = doses_by_row(case, table.dose_from, structure_rows(case, table.structure, table.exclude))
    return table.model_copy(update={"dose": float(doses.mean())})


def _terms(case: Case, table: ObjectiveTable, targets: Targets) -> Iterable[tuple[str, Term]]:
    if table.function:
        rows, level = (
            structure_rows(case, table.structure, table.exclude),
            max(targets.doses.values(), default=USUAL_GY),
        )
        term = FunctionTerm.of(rows[np.argsort(case.order[rows])], table.function, table.weight, table.dose, level)
        return [(f"{table.structure}: {table.function.name}", term)]
    if table.type not in ("fall-off", "lower-target", "ceiling"):
        return [(_label(table), _term(case, table))]
    if not targets.doses:
        raise InputError(f"An objective of the type {table.type!r} needs targets. Give a prescription.")
    if table.type == "lower-target":
        return targets.lower_target(table, structure_rows(case, table.structure, table.exclude))
    return targets.fall_off(table) if table.type == "fall-off" else targets.ceiling(table)


def structure_rows(case: Case, structure: str, exclude: Sequence[str]) -> Indices:
    """The matrix rows of a structure, less those of others. It is an error if none are left."""
    chosen = np.zeros(case.voxels, dtype=bool)
    chosen[case.structures[structure]] = True
    if not chosen.any():
        raise InputError(f"Structure {structure!r} is empty. Take it out of the job.")
    for name in exclude:
        chosen[case.structures[name]] = False
    if not chosen.any():
        raise InputError(f"Structure {structure!r} is empty once {', '.join(exclude)} is excluded. Exclude less.")
    return np.flatnonzero(chosen[case.order])


def _term(case: Case, table: ObjectiveTable) -> Term:
    rows = structure_rows(case, table.structure, table.exclude)
    penalty = Penalty(
        table.dose, table.under, table.over, table.under_power or table.power, table.over_power or table.power
    )
    if table.type in ("mean", "geud"):
        return MeanTerm(rows, penalty, table.a)
    if table.dose_from:
        return MapTerm.of(rows, doses_by_row(case, table.dose_from, rows), penalty)
    if table.type == "penalty":
        return VoxelTerm(rows, penalty, len(rows))
    excused_percent = table.volume if table.type == "max-dvh" else 100 - table.volume
    return VolumeTerm(rows, penalty, len(rows), math.floor(excused_percent * len(rows) / 100 + 1e-9))


@lru_cache(maxsize=1024)
def _stored_pairs(store: Path, beam: Beam) -> Indices:
    return _pairs(beam, read_positions(store, beam))


def _pairs(beam: Beam, positions: Floats | None) -> Indices:
    """The pairs of beamlets that share an edge."""
    if positions is None or beam.beamlet_mm is None:
        raise InputError(
            f"A smoothness objective needs to know where beamlets lie, and the beam at {beam.label} came without "
            "that. Take the objective out."
        )
    numbers = lattice_of(positions, beam.beamlet_mm)[0].astype(np.int64)
    sides = ((numbers[:, :-1], numbers[:, 1:]), (numbers[:-1], numbers[1:]))
    pairs: Indices = np.concatenate([np.stack([left.ravel(), right.ravel()]) for left, right in sides], axis=1)
    return pairs[:, (pairs >= 0).all(axis=0)]


def _label(table: ObjectiveTable) -> str:
    what = {"penalty": "dose", "mean": "mean dose", "geud": f"gEUD (a = {table.a:g})"}.get(
        table.type, f"D{table.volume:g}%"
    )
    sign = "=" if table.under and table.over else "≥" if table.under else "≤"
    return f"{table.structure}: {what} {sign} " + ("each voxel's own" if table.dose_from else f"{table.dose:g} Gy")
