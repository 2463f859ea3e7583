"""The dose task: compute one beam of a case and store it, unless it is stored already."""

from dataclasses import asdict, dataclass, fields, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Grid, Image, Singles
from bixel.datasets.anatomy.skin import at_skin
from bixel.datasets.errors import InputError
from bixel.datasets.linac.geometry import beam_axes
from bixel.datasets.linac.machine import Machine
from bixel.datasets.linac.machines import checked_machine
from bixel.datasets.store.arrays import digest
from bixel.datasets.store.beam import Beam, find_beam, read_positions, write_beam
from bixel.datasets.store.blocks import Blocks
from bixel.datasets.store.case import Case
from bixel.workers.engine.beamlets import covering, edges_of, lattice_of
from bixel.workers.engine.factored import Factored
from bixel.workers.engine.influence import dose_matrix
from bixel.workers.engine.planes import STEERING
from bixel.workers.engine.rays import View, cropped
from bixel.workers.kept import Kept
from bixel.workers.matrices.factored_matrix import FactoredBeam
from bixel.workers.resident import Piece, check_visible, read_piece, resources

ENGINE_VERSION = 2  # raise it with any change to the dose, so that stored beams are not taken for new ones
PASSING_BYTES = 1e9

Computed = tuple[Beam, Piece, Floats]  # with its beamlets' positions
_PASSING = Kept[Computed]()


@dataclass(frozen=True)
class Optics:
    """What the beams of a job have in common."""

    machine: str
    machine_key: str
    targets: tuple[str, ...]
    isocentre_mm: tuple[float, ...]  # at couch_z = 0
    beamlet_mm: float
    margin_mm: float
    cutoff_mm: float
    field_mm: tuple[float, float]
    edge_on_axis: bool = False  # whether two rows of beamlets meet on the axis, as leaf pairs do, or one lies on it
    flash_mm: float = 0.0


@dataclass(frozen=True)
class BeamSpec:
    """All that a computed beam depends on, beside its case."""

    gantry: float
    couch: float
    couch_z: float
    optics: Optics
    factored: bool = False  # in place of a matrix
    collimator: float = 0.0

    @classmethod
    def of(cls, beam: Beam) -> "BeamSpec":
        """What a stored beam was computed from."""
        assert beam.engine is not None
        values: dict[str, Any] = {
            field.name: beam.engine[field.name] for field in fields(Optics) if field.name in beam.engine
        }
        values |= {key: tuple(value) for key, value in values.items() if isinstance(value, list)}
        return cls(beam.gantry, beam.couch, beam.couch_z, Optics(**values), bool(beam.factored), beam.collimator)

    @property
    def isocentre_mm(self) -> tuple[float, ...]:
        x, y, z = self.optics.isocentre_mm
        return (x, y, z + self.couch_z)

    def key(self, case_id: str) -> str:
        optics = {**asdict(self.optics), "machine": None}  # a machine counts by its content, wherever its file lies
        more = [*["factored", asdict(STEERING)] * self.factored, *[self.collimator] * bool(self.collimator)]
        return digest(ENGINE_VERSION, case_id, self.gantry, self.couch, self.couch_z, optics, *more)


@dataclass(frozen=True, eq=False)
class Anatomy:
    """What the engine needs of a case. A worker prepares it once."""

    case: Case
    grid: Grid
    image: Image
    points_mm: Singles  # the centre of each matrix row's voxel

    def view(self, spec: BeamSpec, machine: Machine) -> View:
        axes = beam_axes(spec.gantry, spec.couch, self.case.position, spec.collimator)
        return View(axes, np.array(spec.isocentre_mm), machine.sad_mm)

    def beamlets(self, view: View, optics: Optics) -> Floats:
        # The margin is measured from voxel centres, so it must at least cover the voxels themselves.
        margin = max(optics.margin_mm, max(self.grid.spacing_mm) / 2)
        seen = view.project(target_points(self, optics.targets, optics.flash_mm))
        return covering(seen, optics.beamlet_mm, margin, optics.field_mm, edge_on_axis=optics.edge_on_axis)


@lru_cache(maxsize=2)
def anatomy_of(store: Path, case_id: str) -> Anatomy:
    check_visible(store)
    case = Case(store)
    if case.id != case_id:
        raise InputError(f"{store} was replaced by another case during the run. Run the job again.")
    if case.grid is None or case.image is None:
        raise InputError(f"{store} has no CT, so no beam can be computed for it.")
    return Anatomy(case, case.grid, cropped(case.image), case.grid.points_mm(case.order).astype(np.float32))


@lru_cache(maxsize=2)
def target_points(anatomy: Anatomy, targets: tuple[str, ...], flash_mm: float = 0.0) -> Singles:
    """What fields are to cover."""
    case = anatomy.case
    voxels = np.concatenate([case.voxels_of(name) for name in targets])
    points = anatomy.points_mm[case.rows(voxels)]
    return (
        np.concatenate([points, at_skin(voxels, anatomy.grid, anatomy.image, flash_mm).flash_mm])
        if flash_mm
        else points
    )


def machine_of(optics: Optics) -> Machine:
    return checked_machine(optics.machine, optics.machine_key)


def compute_beam(
    store: Path,
    case_id: str,
    spec: BeamSpec,
    sequence: tuple[int, ...] = (),
    positions_mm: Floats | None = None,
    scenario: str | None = None,
) -> Beam | None:
    """The stored beam, or None where no beamlet sees the target. `positions_mm` replaces the choice of beamlets."""
    key = spec.key(case_id) if positions_mm is None else digest(spec.key(case_id), positions_mm)
    if stored := find_beam(store, key):
        return stored
    if computed := _computed(anatomy_of(store, case_id), spec, key, positions_mm):
        beam, piece, positions_mm = computed
        dose = piece if isinstance(piece, Blocks) else (piece.factored.records, piece.factored.runs)
        write_beam(store, replace(beam, sequence=sequence, scenario=scenario), dose, positions_mm)
    return find_beam(store, key)


def passing_beam(store: Path, case_id: str, spec: BeamSpec) -> Computed | None:
    """A beam that a search only tries. It stays in this process's memory for a while, and never fills the store."""
    key = spec.key(case_id)
    if found := _PASSING.get(key):
        return found
    anatomy = anatomy_of(store, case_id)
    if (beam := find_beam(store, key)) and (positions := read_positions(store, beam)) is not None:
        found = beam, read_piece(store, beam, len(anatomy.points_mm)), positions
    if found := found or _computed(anatomy, spec, key, None):
        _PASSING.put(key, found, found[0].nbytes, min(PASSING_BYTES, 0.2 * resources()[1]))
    return found


def _computed(anatomy: Anatomy, spec: BeamSpec, key: str, positions_mm: Floats | None) -> Computed | None:
    optics = spec.optics
    machine = machine_of(optics)
    view = anatomy.view(spec, machine)
    if positions_mm is None:
        positions_mm = anatomy.beamlets(view, optics)
    if not len(positions_mm):
        return None
    seen = view.project(anatomy.points_mm)
    piece: Piece
    if spec.factored:
        numbers, corner = lattice_of(positions_mm, optics.beamlet_mm)
        edges = edges_of(numbers, corner, optics.beamlet_mm)
        factored = Factored.traced(anatomy.image, machine, view, seen, edges, STEERING)
        piece, scale, planes = (
            FactoredBeam.of(factored, numbers),
            factored.scale,
            asdict(STEERING) | {"ssd": factored.ssd},
        )
    else:
        piece = dose_matrix(anatomy.image, machine, view, seen, positions_mm, optics.beamlet_mm, optics.cutoff_mm)
        scale, planes = piece.scale, None
    beam = Beam(
        key,
        spec.gantry,
        spec.couch,
        spec.couch_z,
        len(positions_mm),
        piece.nbytes,
        scale=scale,
        isocentre_mm=spec.isocentre_mm,
        beamlet_mm=optics.beamlet_mm,
        engine={"version": ENGINE_VERSION, **asdict(optics)},
        factored=planes,
        collimator=spec.collimator,
    )
    return beam, piece, positions_mm


def matrix_of_factored(store: Path, beam: Beam) -> Piece:
    """The matrix that the beam would have had, cut off at its `cutoff_mm`. It is not stored."""
    positions, spec = read_positions(store, beam), replace(BeamSpec.of(beam), factored=False)
    computed = _computed(anatomy_of(store, Case(store).id), spec, beam.key, positions)
    assert computed is not None
    return computed[1]
