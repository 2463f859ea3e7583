"""The case: one patient's anatomy and dose matrices, in a Zarr store."""

import copy
import os
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bixel.datasets import hooks
from bixel.datasets.anatomy import bolus
from bixel.datasets.anatomy.grid import Floats, Grid, Image, Indices, Singles
from bixel.datasets.anatomy.patient import GridSpacing, Patient
from bixel.datasets.anatomy.samples import Samples, holds, samples_of, surface_of
from bixel.datasets.anatomy.shape import Shape, packed, unpacked
from bixel.datasets.errors import InputError, suggest
from bixel.datasets.store.arrays import check_format, digest, read_array, staged, write_group
from bixel.datasets.store.beam import Beam, read_beam, read_blocks, stored_keys
from bixel.datasets.store.matrices import patient_from_matrices
from bixel.datasets.store.writing import FORMAT_VERSION, packed_structures, write_store
from bixel.datasets.tables.text import squeezed

_DERIVED = "derived:"

PathLike = str | os.PathLike[str]


class Case:
    """An open case store. Arrays are read, and their checksums tested, on first use.

    - `name`, `path`: the case's name, and its store.
    - `grid`: the dose grid's `shape`, `spacing_mm` and `origin_mm`, each (z, y, x). None for bare matrices.
    - `targets`: the names of the structures that are targets.
    - `notes`: what the importer had to say.
    """

    def __init__(self, path: PathLike, *, _first: Sequence[str] = ()) -> None:
        self.path = Path(path).expanduser().resolve()
        self._attributes = attributes = check_format(self.path, "case", FORMAT_VERSION)
        self._first = tuple(_first)
        self.derived: dict[str, Indices] = {}  # structures that a job made from the stored ones
        self._samples: dict[tuple[str, ...], Samples] = {}
        self._surfaces: dict[tuple[str, ...], Singles] = {}
        try:
            self.name: str = attributes["name"]
            self.grid: Grid | None = attributes["grid"] and Grid.of(**attributes["grid"])
            self.targets: tuple[str, ...] = tuple(s["name"] for s in attributes["structures"] if s["target"])
            self.voxels: int = attributes["voxels"]
            self.id: str = attributes["id"]  # a hash of the anatomy and the imported matrices
            self.defaults: dict[str, Any] = attributes["defaults"]
            self.position: str = attributes["position"]
            self.structures_only: bool = attributes["structures_only"]
            self.links: dict[str, Any] = attributes["links"]
            self.notes: list[str] = attributes["notes"]
            self.renamed: dict[str, str] = attributes.get("renamed", {})  # a job's names, each with the source's
        except (KeyError, TypeError) as error:
            raise InputError(f"{self.path / 'zarr.json'} is corrupt ({error}). Import the case again.") from None

    def __repr__(self) -> str:
        size = " × ".join(map(str, self.shape[::-1]))
        return f"<Case {self.name!r}: {size} voxels, {len(self.structure_names)} structures, in {self.path}>"

    def _repr_html_(self) -> str:
        return hooks.html_of_case(self)

    @classmethod
    def open(cls, path: PathLike) -> "Case":
        """Open a case store, as `import_case` or `bixel import` wrote it."""
        return cls(path)

    @classmethod
    def from_matrices(
        cls,
        path: PathLike,
        matrices: Iterable[Any],
        structures: Mapping[str, ArrayLike],
        targets: Sequence[str] = (),
        gantry: ArrayLike | None = None,
        couch: ArrayLike = 0.0,
        couch_z: ArrayLike = 0.0,
        scenarios: Mapping[str, Iterable[Any]] | None = None,
        *,
        overwrite: bool = False,
    ) -> "Case":
        """Store another dose engine's matrices: one a beam, voxels × beamlets, in Gy per unit of fluence.

        A structure is a list of matrix rows, counted from 0, or a boolean mask. Without `gantry`, the beams are
        labelled with equispaced angles.
        """
        patient = patient_from_matrices(
            Path(path).stem, matrices, structures, targets, gantry, couch, couch_z, scenarios or {}
        )
        return write_case(path, patient, overwrite=overwrite)

    @classmethod
    def from_arrays(
        cls,
        path: PathLike,
        *,
        density: ArrayLike | None = None,
        hu: ArrayLike | None = None,
        spacing_mm: ArrayLike,
        origin_mm: ArrayLike = (0, 0, 0),
        masks: Mapping[str, ArrayLike] | None = None,
        targets: Sequence[str] = (),
        grid_mm: GridSpacing = None,
        overwrite: bool = False,
    ) -> "Case":
        """Store a CT, as electron `density` relative to water or as `hu`, with a boolean mask for each structure.

        Arrays, the spacing and the origin (the first voxel's centre) are (z, y, x). `grid_mm` is as in `import_case`.
        """
        from bixel.datasets.anatomy.volumes import patient_from_arrays  # it loads the importers

        given = density, hu, spacing_mm, origin_mm, {} if masks is None else masks, targets, grid_mm
        return write_case(path, patient_from_arrays(Path(path).stem, *given), overwrite=overwrite)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a dose."""
        return self.grid.shape if self.grid else (self.voxels,)

    @property
    def voxel_cc(self) -> float | None:
        """A dose voxel's volume, or None where there is no grid."""
        return self.grid.voxel_cc if self.grid else None

    @cached_property
    def structures(self) -> dict[str, Indices]:
        """Each structure's voxels, as indices into `result.dose.ravel()`."""
        voxels = read_array(self.path / "structures").astype(np.int64)
        voxels.flags.writeable = False
        return {s["name"]: voxels[s["start"] : s["stop"]] for s in self._attributes["structures"]} | self.derived

    @property
    def structure_names(self) -> list[str]:
        """In the order of `structures`, without reading their voxels."""
        return [*(structure["name"] for structure in self._attributes["structures"]), *self.derived]

    def with_structures(self, more: Mapping[str, Indices]) -> "Case":
        """The same store, seen with more structures."""
        case = copy.copy(self)
        case.derived, case._samples, case._surfaces = self.derived | dict(more), {}, {}
        vars(case).pop("structures", None)
        return case

    def with_names(self, names: Mapping[str, str]) -> "Case":
        """The same store, with some structures under other names. `names` gives the present one for each new one."""
        if not names:
            return self
        new, old = {own: name for name, own in names.items()}, self._attributes
        replaced = set(map(squeezed, names))

        def renamed(listed: Mapping[str, Any]) -> dict[str, Any]:
            return {new.get(n, n): own for n, own in listed.items() if n in new or squeezed(n) not in replaced}

        case = copy.copy(self)
        structures = renamed({structure["name"]: structure for structure in old["structures"]})
        case.renamed, case.shapes = self.renamed | dict(names), renamed(self.shapes)
        case.defaults = {key: renamed(own) if key == "prescription" else own for key, own in self.defaults.items()}
        case.targets = tuple(name for name, structure in structures.items() if structure["target"])
        case._attributes = old | {
            "structures": [structure | {"name": name} for name, structure in structures.items()],
            "defaults": case.defaults,
            "renamed": case.renamed,
        }
        return case.with_structures({})

    def with_shapes(self, shapes: Mapping[str, Shape]) -> "Case":
        """The same structures, with these shapes and no others."""
        case = copy.copy(self)
        case.shapes, case._samples, case._surfaces = dict(shapes), {}, {}
        return case

    def with_first(self, keys: Sequence[str]) -> "Case":
        """The same case, with these computed beams first in `beams`."""
        case = copy.copy(self)
        case._first = tuple(keys)
        return case

    @cached_property
    def shapes(self) -> dict[str, Shape]:
        """Of the structures that are known more finely than by their voxels."""
        listed = self._attributes.get("shapes")
        return unpacked(listed, read_array(self.path / "shapes")) if listed else {}

    def shape_of(self, name: str, exclude: Sequence[str] = ()) -> Shape:
        """A structure as it was drawn, or else as its voxels; less the structures to `exclude`."""
        if exclude:
            return self.shape_of(name, exclude[:-1]).without(self.shape_of(exclude[-1]))
        return self.shapes.get(name) or Shape.of_voxels(self._gridded, self.structures[name])

    def volume_cc(self, name: str) -> float:
        """A structure's volume, as it was drawn."""
        shape = self.shapes.get(name)
        return shape.volume_cc if shape else len(self.structures[name]) * self._gridded.voxel_cc

    def by_voxels(self, name: str) -> bool:
        """Whether a voxel counts whole, at its own dose: as it does where imported matrices are all that is known."""
        return not self.grid or (self._brought_matrices and name not in self.shapes)

    def voxels_outside(self, name: str, exclude: Sequence[str]) -> Indices:
        """A structure's voxels, less those of others."""
        voxels = self.structures[name]
        return np.setdiff1d(voxels, np.concatenate([self.structures[n] for n in exclude])) if exclude else voxels

    def samples(self, name: str, exclude: Sequence[str] = ()) -> Samples:
        """Points that fill a structure evenly, less those in the structures to `exclude`."""
        if (key := (name, *exclude)) not in self._samples:
            if self.by_voxels(name):
                points = self._gridded.points_mm(self.voxels_outside(name, exclude)).astype(np.float32)
                samples = Samples(points, np.full(len(points), self._gridded.voxel_cc))
            elif exclude:
                samples = self.samples(name, exclude[:-1])
                samples = samples.where(~holds(self.shape_of(exclude[-1]), samples.points_mm))
            else:
                samples = samples_of(self.shape_of(name))
            self._samples[key] = samples
        return self._samples[key]

    def surface(self, name: str, exclude: Sequence[str] = ()) -> Singles:
        """Points on a structure's surface, which the structures to `exclude` cut into. One (x, y, z) a row, in mm."""
        if (key := (name, *exclude)) not in self._surfaces:
            self._surfaces[key] = surface_of(self.shape_of(name, exclude))
        return self._surfaces[key]

    @property
    def _gridded(self) -> Grid:
        if self.grid is None:
            raise InputError("The case has no grid, so its structures have no size or place.")
        return self.grid

    @property
    def _brought_matrices(self) -> bool:
        return bool(self._attributes["imported"] or self._attributes.get("brought_matrices"))

    def published(self, name: str) -> str:
        """A name by which any process that opens the store finds this structure, in `voxels_of`."""
        if name not in self.derived and name not in self.renamed:
            return name
        return self.publish(self.structures[name])

    def publish(self, voxels: Indices) -> str:
        """The same for any list of voxels."""
        key = digest(voxels)
        if not (self.path / "derived" / key).is_dir():
            with staged(self.path / "derived" / key) as scratch:
                write_group(scratch, {}, {"voxels": voxels})
        return f"{_DERIVED}{key}"

    def voxels_of(self, published: str) -> Indices:
        """A structure's voxels, by the name that `published` gave."""
        if published in self.structures:
            return self.structures[published]
        return read_array(self.path / "derived" / published.removeprefix(_DERIVED) / "voxels")

    def structure_name(self, name: str) -> str:
        """The structure that a user means: letter case and spacing may differ, as long as only one matches."""
        if name in self.structures:
            return name
        matches = self._matches(name)
        if len(matches) > 1:
            raise InputError(f"Structure {name!r} could be {' or '.join(map(repr, matches))}. Write it exactly.")
        if not matches:
            raise InputError(f"The case has no structure {name!r}. {suggest(name, self.structures)}")
        return matches[0]

    def has_structure(self, name: str) -> bool:
        """Whether any structure goes by that name, as `structure_name` reads it."""
        return bool(self._matches(name))

    def _matches(self, name: str) -> list[str]:
        own = [known for known in self.structures if squeezed(known) == squeezed(name)]
        return own or [known for known, earlier in self.renamed.items() if squeezed(earlier) == squeezed(name)]

    @property
    def has_image(self) -> bool:
        """Whether the case has a CT, from which beams can be computed."""
        return self._attributes["density_grid"] is not None

    @cached_property
    def image(self) -> Image | None:
        """The CT, as electron `density` relative to water on a `grid` of its own; or None."""
        if not self.has_image:
            return None
        return Image(Grid.of(**self._attributes["density_grid"]), read_array(self.path / "density"))

    @cached_property
    def boluses(self) -> tuple[bolus.Bolus, ...] | None:
        """Those that `image` holds. None where the case does not tell a bolus from the patient."""
        if (listed := self._attributes.get("boluses")) is None:
            return None
        return bolus.unpacked(listed, read_array(self.path / "boluses")) if listed else ()

    def image_with(self, boluses: Sequence[str] | None) -> Image | None:
        """The CT with only the boluses of these names on the patient. None stands for all."""
        image, drawn = self.image, self.boluses or ()
        worn = [one for one in drawn if boluses is None or one.name in boluses]
        if image is None or len(worn) == len(drawn):
            return image
        density = image.density - bolus.added_by(drawn, image.grid) + bolus.added_by(worn, image.grid)
        return Image(image.grid, density.clip(min=0))

    @cached_property
    def order(self) -> Indices:
        """The voxel that each row of a stored matrix stands for."""
        return read_array(self.path / "order").astype(np.int64)

    @cached_property
    def calculated(self) -> NDArray[np.bool_]:
        """Which voxels have a matrix row, in the shape of a dose."""
        calculated = np.zeros(self.shape, dtype=bool)
        calculated.ravel()[self.order] = True
        return calculated

    def rows(self, voxels: Indices) -> Indices:
        """The sorted rows of the stored matrices that stand for the given voxels."""
        chosen = np.zeros(self.voxels, dtype=bool)
        chosen[voxels] = True
        return np.flatnonzero(chosen[self.order])

    def dose(self, source: Any, *, layout: str | None = None) -> Floats:
        """Any dose as an array of Gy on the grid: an array, a file, a result, a run folder, or a list that adds up.

        With `layout="openkbp"`, arrays are that data set's cubes, in its own axes.
        """
        return np.array(hooks.dose_on_case(self, source, layout)).reshape(self.shape)

    def spread(self, rows: NDArray[Any]) -> Floats:
        """One value a matrix row, laid out as a dose."""
        values = np.zeros(self.voxels)
        values[self.order] = rows[: len(self.order)]
        return values.reshape(self.shape)

    @cached_property
    def imported(self) -> tuple[Beam, ...]:
        """The beams that came with the case, those of its scenarios included."""
        return tuple(read_beam(self.path, key) for key in self._attributes["imported"])

    @property
    def beams(self) -> tuple[Beam, ...]:
        """The stored beams: imported ones, then computed ones in the order they were asked for.

        On the case of a result whose beams were computed, the plan's beams come first.
        """
        known = {beam.key for beam in self.imported}
        computed = [read_beam(self.path, key) for key in stored_keys(self.path) if key not in known]
        first = {key: place for place, key in enumerate(self._first) if key not in known}
        beams = [*self.imported, *sorted(computed, key=lambda beam: beam.sequence)]
        return tuple(sorted((b for b in beams if b.scenario is None), key=lambda b: first.get(b.key, len(first))))

    def matrix(self, beam: int | Beam) -> Any:
        """A stored beam, by its place in `beams` or from `result.beams`, as SciPy CSR: voxels × beamlets."""
        if not isinstance(beam, Beam):
            beams = self.beams
            if not -len(beams) <= beam < len(beams):
                raise IndexError(f"There is no beam {beam}: {self.path} holds {len(beams)}, counted from 0.")
            beam = beams[beam]
        return read_blocks(self.path, beam, len(self.order)).to_sparse(self.order, self.voxels)

    def write_anatomy(self, folder: Path) -> None:
        """Write a copy of the case without its beams."""
        listed, voxels = packed_structures(self.structures, self.targets)
        arrays = {name: read_array(self.path / name) for name in ["order", *["density"] * self.has_image]}
        if self.boluses:
            arrays["boluses"] = read_array(self.path / "boluses")
        shapes, shares = packed(self.shapes)
        changed = {"imported": [], "brought_matrices": self._brought_matrices, "structures": listed, "shapes": shapes}
        write_group(folder, self._attributes | changed, {**arrays, "structures": voxels, "shapes": shares})


def write_case(path: PathLike, patient: Patient, *, overwrite: bool = False, shared: bool = False) -> Case:
    write_store(path := Path(path).expanduser().resolve(), patient, overwrite=overwrite, shared=shared)
    return Case(path)
