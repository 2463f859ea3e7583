"""The tasks of conformal planning: one-field optimisation (Engel and Tabbert 2005, section 7), and fields' doses."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Floats, Singles
from bixel.datasets.linac.field import Field
from bixel.datasets.linac.geometry import beam_axes
from bixel.datasets.linac.machines import checked_machine
from bixel.datasets.store.arrays import digest
from bixel.datasets.store.beam import Beam, find_beam, write_beam
from bixel.datasets.store.blocks import from_columns
from bixel.solvers.conformal.field_search import Name
from bixel.solvers.conformal.wop import Voxels, Weights, wop
from bixel.solvers.leaves import openings as leaves
from bixel.workers.engine import rays
from bixel.workers.engine.fans import depths_along_own_rays
from bixel.workers.engine.fields import SEARCH_CELL_MM, field_map, steering_dose
from bixel.workers.tasks.beams import ENGINE_VERSION, Anatomy, anatomy_of
from bixel.workers.tasks.forward import forward, map_of

COLLIMATOR_STEP = 5


@dataclass(frozen=True, eq=False)
class Setup:
    """What all fields of a plan share."""

    store: Path
    case_id: str
    isocentre_mm: tuple[float, ...]
    machines: tuple[tuple[str, str], ...]  # name and key of each energy
    sad_mm: float
    margin_mm: float
    field_mm: tuple[float, float]
    mlc: bool
    leaf_mm: float
    parts: int
    wedge_angles: tuple[float, ...]
    target_outline: Singles  # points on the targets' surface
    organ_outlines: tuple[Singles, ...]
    voxel_mm: float
    points: Singles  # the chosen voxels
    in_target: NDArray[np.bool_]
    in_organ: NDArray[np.bool_]

    @property
    def pairs(self) -> int:
        return max(2, 2 * int(self.field_mm[1] / self.leaf_mm / 2))


@dataclass(frozen=True, eq=False)
class Aim:
    """The outcome of one-field optimisation for a direction."""

    field: Field  # the open one
    opening: leaves.Opening


@dataclass(frozen=True, eq=False)
class Direction:
    aim: Aim | None  # None where the target does not fit the field
    fields: dict[Name, tuple[Field, Singles]]  # with their doses; one that would be shut is left out
    visible: NDArray[np.bool_] | None = None  # which chosen voxels the open field's aperture shows


def _view(anatomy: Anatomy, field: Field) -> rays.View:
    axes = beam_axes(field.gantry, field.couch, anatomy.case.position, field.collimator)
    return rays.View(axes, np.array(field.isocentre_mm), field.sad_mm)


def _with_opening(field: Field, opening: leaves.Opening, setup: Setup) -> Field:
    """The jaws touch the opening."""
    left, right = leaves.without_collisions(opening)
    pairs = np.flatnonzero(left < right)
    low, high = (setup.leaf_mm * (pair - setup.pairs / 2) for pair in (pairs[0], pairs[-1] + 1))
    jaws, left, right = (np.round(v, 2) for v in ([left[pairs].min(), right[pairs].max(), low, high], left, right))
    field = replace(field, jaws_mm=tuple(jaws.tolist()))
    if not setup.mlc:
        return field
    return replace(field, leaf_mm=setup.leaf_mm, left_mm=tuple(left.tolist()), right_mm=tuple(right.tolist()))


def _shaped_around_target(setup: Setup, anatomy: Anatomy, gantry: float, couch: float) -> Aim | None:
    """With the collimator at the angle that leaves the least area open."""
    field = Field(gantry, couch, 0.0, setup.isocentre_mm, *setup.machines[0], setup.sad_mm, ())
    seen, fitting = _view(anatomy, field).project(setup.target_outline), []
    for degrees in range(-90 + COLLIMATOR_STEP, 91, COLLIMATOR_STEP):
        # One pair more at each end shows a target that is too long.
        left, right = leaves.around(seen, degrees, setup.margin_mm, setup.leaf_mm, setup.pairs + 2)
        if 0 < max(-left.min(), right.max()) <= setup.field_mm[0] / 2 and left[0] == left[-1] == np.inf:
            opening = (left[1:-1], right[1:-1]) if setup.mlc else leaves.rectangle((left[1:-1], right[1:-1]))
            fitting.append((round(leaves.area(opening), 3), abs(degrees), degrees % 360, opening))
    if not fitting:
        return None
    *_, collimator, opening = min(fitting, key=lambda found: found[:3])
    return Aim(_with_opening(replace(field, collimator=collimator), opening, setup), opening)


def _variant(setup: Setup, aim: Aim, view: rays.View, name: Name) -> Field | None:
    field = aim.field
    if name.shape:
        if len(name.shape) == 4:
            opening = leaves.basic_position(aim.opening, name.shape, setup.parts)
        else:
            seen = view.project(setup.organ_outlines[name.shape[0]])
            organ = leaves.around(seen, 0, setup.voxel_mm / 2, setup.leaf_mm, setup.pairs)
            opening = leaves.shielding(aim.opening, organ, bool(name.shape[1]))
        if not 1 < leaves.area(opening) < leaves.area(aim.opening):
            return None
        field = _with_opening(field, opening, setup)
    if name.wedge:
        # A name says where the toe points in the gantry's axes, so that it means much the same at a nearby direction.
        kind, toe = divmod(name.wedge - 1, 4)
        orientation = 90 * round(toe - field.collimator / 90) % 360
        field = replace(field, wedge_angle=setup.wedge_angles[kind], wedge_orientation=orientation)
    return field


def direction_doses(setup: Setup, names: Sequence[Name], aim: Aim | None) -> Direction:
    """The fields of one direction, on the chosen voxels. `aim` is that of an earlier call, if there was one."""
    anatomy, first = anatomy_of(setup.store, setup.case_id), aim is None
    aim = aim or _shaped_around_target(setup, anatomy, names[0].gantry, names[0].couch)
    if aim is None:
        return Direction(None, {})
    view = _view(anatomy, aim.field)
    seen = view.project(setup.points)
    depths = depths_along_own_rays(anatomy.image, view, seen)
    known: dict[Field, Singles] = {}

    def dose(field: Field) -> Singles:
        if field not in known:
            machine = checked_machine(field.machine, field.machine_key)
            known[field] = steering_dose(field_map(field, machine, 1, SEARCH_CELL_MM), machine, seen, depths)
        return known[field]

    if first and len(setup.machines) > 1:
        spared = setup.in_organ if setup.in_organ.any() else ~setup.in_target
        energies = [replace(aim.field, machine=name, machine_key=key) for name, key in setup.machines]
        best = max(energies, key=lambda f: dose(f)[setup.in_target].sum() / (dose(f)[spared].sum() + 1e-9))
        aim = replace(aim, field=best)
    fields = {name: (field, dose(field)) for name in names if (field := _variant(setup, aim, view, name))}
    edges, left, right = aim.field.strips()
    strip = np.clip(np.searchsorted(edges, seen[:, 1]) - 1, 0, len(left) - 1)
    visible = (
        (edges[0] < seen[:, 1]) & (seen[:, 1] < edges[-1]) & (left[strip] < seen[:, 0]) & (seen[:, 0] < right[strip])
    )
    return Direction(aim, fields, visible)


def several_directions(setup: Setup, asked: Sequence[tuple[Sequence[Name], Aim | None]]) -> list[Direction]:
    return [direction_doses(setup, names, aim) for names, aim in asked]


def solve_without(doses: Floats, voxels: Voxels, x: Floats, field: int, sample: float) -> Weights:
    return wop(np.delete(doses, field, axis=0), voxels, np.delete(x, field), sample=sample)


def beam_of(field: Field, case_id: str) -> Beam:
    """A field as a beam of one beamlet, whether or not it is stored yet."""
    key = digest(ENGINE_VERSION, "with transport", case_id, {**asdict(field), "machine": None})
    return Beam(key, field.gantry, field.couch, 0.0, 1, 0, isocentre_mm=field.isocentre_mm, conformal=asdict(field))


def compute_field(store: Path, case_id: str, field: Field) -> Beam:
    """Store a field's true dose on all voxels."""
    beam = beam_of(field, case_id)
    if stored := find_beam(store, beam.key):
        return stored
    blocks = from_columns(forward(store, case_id, [[map_of(beam, None, np.ones(1))]], False, None))
    write_beam(store, beam := replace(beam, nbytes=blocks.nbytes), blocks, None)
    return beam
