"""A patient in memory: what every importer and phantom makes, and what a case store is written from."""

import math
import os
import re
import resource
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bixel.datasets.anatomy.bolus import Bolus
from bixel.datasets.anatomy.grid import Floats, Grid, Image, Indices, average_onto
from bixel.datasets.anatomy.shape import Shape, resampled
from bixel.datasets.errors import InputError, suggest

MAX_VOXELS = 300_000_000
BYTES_A_VOXEL = 24  # the least that a run holds at once
FINEST_DEFAULT_MM = 2.5  # a CT's own spacing is kept as the dose grid's from here upward
DEFAULT_MM = 3.0
COARSEST_MM = 1000
DENSITY_MM = 2.0  # finer CTs are averaged toward this: rays are traced no finer
AIR_DENSITY = 0.02
_AIRY = re.compile(r"(?<![a-z])(air|gas)(?![a-z])|trachea|bronch|sinus|couch|table|rail|support", re.IGNORECASE)

GridSpacing = float | Sequence[float] | None  # one value, or (x, y, z); None is the default


@dataclass(frozen=True)
class ImportedBeam:
    """A beam whose dose another program computed."""

    matrix: Any  # SciPy sparse or dense, voxels × beamlets
    gantry: float
    couch: float = 0.0
    couch_z: float = 0.0
    isocentre_mm: tuple[float, ...] | None = None
    beamlet_mm: float | None = None
    positions_mm: Floats | None = None  # beamlet centres (u, v) in the isocentre plane
    scenario: str | None = None


@dataclass(frozen=True)
class Patient:
    name: str
    voxels: int  # the size of `grid`, or the number of matrix rows where there is no grid
    structures: Mapping[str, Indices]  # sorted C-order indices into the grid, or matrix rows
    targets: Sequence[str]
    grid: Grid | None = None
    image: Image | None = None
    beams: Sequence[ImportedBeam] = ()
    # Tables of a job file that the case offers as defaults: "objective", "goal", "beams".
    defaults: Mapping[str, Any] = field(default_factory=dict)
    position: str = "HFS"  # DICOM patient position: a key of `geometry.POSITIONS`
    structures_only: bool = False  # matrices leave out tissue that is in no structure
    links: Mapping[str, Any] = field(default_factory=dict)  # what an export needs to refer to the source
    notes: Sequence[str] = ()  # what the import could not carry over; repeated as warnings by every run
    shapes: Mapping[str, Shape] = field(default_factory=dict)  # of the structures that are not just their voxels
    boluses: Sequence[Bolus] | None = None  # `image` holds them all. None: the source does not tell them apart

    def check(self) -> None:
        """Refuse what no plan can be made from."""
        for name, voxels in self.structures.items():
            if len(voxels) and not 0 <= voxels.min() <= voxels.max() < self.voxels:
                raise InputError(
                    f"Structure {name!r} has indices from {voxels.min()} to {voxels.max()}, but the case has "
                    f"{self.voxels} voxels, counted from 0."
                )
        for name in self.targets:
            if name not in self.structures:
                raise InputError(f"Target {name!r} is not a structure. {suggest(name, self.structures)}")
            if not len(self.structures[name]):
                raise InputError(f"Target {name!r} is empty. Give it voxels, or do not mark it as a target.")
        if self.image is not None and not (np.isfinite(self.image.density).all() and self.image.density.min() >= 0):
            raise InputError("The CT holds a density that is negative or not a number. Export it again.")

    def doubts(self) -> list[str]:
        """Notes on the structures that came out empty or in air, as those that are misplaced or cut short do."""
        told, notes = " ".join(self.notes), []
        empty = [name for name, voxels in self.structures.items() if not len(voxels) and repr(name) not in told]
        if empty:
            notes.append(f"These structures are empty: {', '.join(map(repr, empty))}.")
        if self.image and self.grid:
            air = average_onto(self.image.density, self.image.grid, self.grid).ravel() < AIR_DENSITY
            notes += [
                f"{air[voxels].mean():.0%} of {name!r} lies in air. Check that it belongs to this CT."
                for name, voxels in self.structures.items()
                if len(voxels) and air[voxels].mean() > 0.5 and (name in self.targets or not _AIRY.search(name))
            ]
        return notes


def dose_grid(ct: Grid, grid_mm: GridSpacing) -> Grid:
    """The dose grid for a CT: the spacing asked for, or the CT's own along each axis where that is coarse enough."""
    if grid_mm is None:
        spacing = [step if step >= FINEST_DEFAULT_MM - 1e-3 else DEFAULT_MM for step in ct.spacing_mm]
    else:
        spacing = spacing_of(grid_mm)
    voxels = math.prod(max(1, n * old / new) for n, old, new in zip(ct.shape, ct.spacing_mm, spacing, strict=True))
    if voxels > MAX_VOXELS:
        raise InputError(
            f"A dose grid of {grid_mm} mm has {voxels:.3g} voxels, and the limit is {MAX_VOXELS:,}. Raise grid_mm."
        )
    if (needed := BYTES_A_VOXEL * voxels) > (limit := _memory_limit()):
        raise InputError(
            f"A dose grid of {grid_mm} mm has {voxels:.3g} voxels, which need {needed / 1e9:.3g} GB of memory or more, "
            f"and there is {limit / 1e9:.3g} GB. Raise grid_mm."
        )
    return ct.with_spacing(spacing)


def _memory_limit() -> float:
    """The machine's memory, or this process's limit where that is lower."""
    allowed = resource.getrlimit(resource.RLIMIT_AS)[0]
    whole = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return whole if allowed == resource.RLIM_INFINITY else min(whole, allowed)


def spacing_of(grid_mm: float | Sequence[float]) -> list[float]:
    """A user's grid_mm in array order, (z, y, x)."""
    steps = [float(step) for step in np.atleast_1d(grid_mm)]
    if len(steps) not in (1, 3) or not all(0 < step <= COARSEST_MM for step in steps):
        raise InputError(
            f"grid_mm must be one positive number up to {COARSEST_MM}, or three for x, y and z, not {grid_mm}."
        )
    return steps * 3 if len(steps) == 1 else steps[::-1]


def on_dose_grid(patient: Patient, grid_mm: GridSpacing) -> Patient:
    """Move a patient whose structures lie on the CT's grid to the dose grid."""
    if patient.grid is None or patient.beams:
        if grid_mm is not None and not (patient.grid and np.allclose(spacing_of(grid_mm), patient.grid.spacing_mm)):
            raise InputError("This source brings its own dose matrices, which fix its grid. Leave grid_mm out.")
        return patient
    grid = dose_grid(patient.grid, grid_mm)
    moved = {name: resampled(voxels, patient.grid, grid) for name, voxels in patient.structures.items()}
    structures = {name: voxels for name, (voxels, _) in moved.items()}
    shapes = {name: shape for name, (_, shape) in moved.items() if shape}
    return replace(patient, grid=grid, voxels=grid.size, structures=structures, shapes=shapes)


def coarsened(image: Image, grid: Grid) -> Image:
    """The density with whole CT voxels merged, up to DENSITY_MM or the dose grid's spacing if that is finer."""
    spacing = [
        step * max(1, math.floor(min(DENSITY_MM, dose_step) / step + 1e-3))
        for step, dose_step in zip(image.grid.spacing_mm, grid.spacing_mm, strict=True)
    ]
    coarse = image.grid.with_spacing(spacing)
    return Image(coarse, average_onto(image.density, image.grid, coarse))
