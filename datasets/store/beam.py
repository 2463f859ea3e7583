"""A stored beam: its description, and its sub-group of the case store."""

from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from bixel.datasets import hooks
from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.datasets.store.arrays import digest, read_array, read_attributes, staged, write_group
from bixel.datasets.store.blocks import LANES, Blocks, padded

Packed = tuple[NDArray[np.uint16], NDArray[np.int32]]


@dataclass(frozen=True)
class Beam:
    """Angles are in degrees, by IEC 61217. `couch_z` moves the isocentre toward the head, in mm."""

    key: str = field(repr=False)  # a hash of all that the dose depends on; the name of the sub-group
    gantry: float
    couch: float
    couch_z: float
    beamlets: int
    nbytes: int = field(repr=False)
    scale: float = field(default=1.0, repr=False)
    isocentre_mm: tuple[float, ...] | None = field(default=None, repr=False)  # couch_z included
    beamlet_mm: float | None = field(default=None, repr=False)
    scenario: str | None = field(default=None, repr=False)
    engine: dict[str, Any] | None = field(default=None, repr=False, hash=False)  # None for an imported matrix
    conformal: dict[str, Any] | None = field(default=None, repr=False, hash=False)  # a `Field`, for one that is
    factored: dict[str, Any] | None = field(default=None, repr=False, hash=False)  # its planes, if it has no matrix
    sequence: tuple[int, ...] = field(default=(), repr=False, compare=False)  # sorts the beams of a store
    collimator: float = field(default=0.0, repr=False)

    @classmethod
    def of(cls, attributes: dict[str, Any]) -> Self:
        values = {f.name: attributes[f.name] for f in fields(cls) if f.name in attributes}
        return cls(**{name: tuple(v) if isinstance(v, list) else v for name, v in values.items()})  # type: ignore[arg-type]

    @property
    def label(self) -> str:
        return beam_label(self.gantry, self.couch, self.couch_z)


def beam_label(gantry: float, couch: float, couch_z: float) -> str:
    return f"gantry {gantry:g}°" + f", couch {couch:g}°" * bool(couch) + f", couch-z {couch_z:g} mm" * bool(couch_z)


def _folder(store: Path, key: str) -> Path:
    return store / "beams" / key


def write_beam(store: Path, beam: Beam, dose: Blocks | Packed, positions_mm: Floats | None) -> None:
    """Publish a matrix, or a factored beam's records and runs, whole. Writers of one key need no lock."""
    arrays: dict[str, NDArray[Any]]
    if isinstance(dose, Blocks):
        arrays = {"indptr": dose.indptr, "indices": dose.indices, "data": dose.data}
    else:
        arrays = {"records": dose[0], "runs": dose[1]}
    if positions_mm is not None:
        arrays["positions_mm"] = positions_mm
    with staged(_folder(store, beam.key)) as scratch:
        write_group(scratch, {**asdict(beam), "checksum": digest(asdict(beam))}, arrays)


def find_beam(store: Path, key: str) -> Beam | None:
    return read_beam(store, key) if _folder(store, key).is_dir() else None


def read_beam(store: Path, key: str) -> Beam:
    attributes = read_attributes(_folder(store, key))
    # The description has a checksum of its own: `scale` multiplies every dose.
    if "checksum" not in attributes or attributes.pop("checksum") != digest(attributes):
        raise InputError(f"{_folder(store, key) / 'zarr.json'} is corrupt. Make the store again.")
    return Beam.of(attributes)


def stored_keys(store: Path) -> list[str]:
    return [folder.name for folder in (store / "beams").glob("[!.]*") if folder.is_dir()]


def _arrays(folder: Path, beam: Beam, *names: str) -> list[NDArray[Any]]:
    try:
        return [read_array(folder / name) for name in names]
    except InputError as error:
        if beam.engine is None:
            raise
        raise InputError(f"{error} Or delete {folder}, and the beam at {beam.label} is computed again.") from None


def read_records(store: Path, beam: Beam, rows: int, last_pixel: int) -> Packed:
    records, runs = _arrays(folder := _folder(store, beam.key), beam, "records", "runs")
    fits = records.dtype == np.uint16 and runs.dtype == np.int32 and records.shape[1:] + runs.shape[1:] == (6, 2)
    fits = fits and runs.min(initial=0) >= 0 and runs.sum(axis=1).max(initial=0) <= rows
    if not fits or runs[:, 1].sum() != len(records) or records.view(np.uint32)[:, 0].max(initial=0) > last_pixel:
        raise InputError(f"{folder} is corrupt: its arrays do not belong together. Make the store again.")
    return records, runs


def read_blocks(store: Path, beam: Beam, rows: int) -> Blocks:
    if beam.factored:  # it has no matrix, so the engine computes one
        blocks: Blocks = hooks.matrix_of_factored(store, beam)
        return blocks
    indptr, indices, data = _arrays(folder := _folder(store, beam.key), beam, "indptr", "indices", "data")
    # The kernels index without checks, so a description that does not fit its arrays must not reach them.
    fits = indptr[0] == 0 and indptr[-1] == len(indices) == len(data) and (indptr[:-1] <= indptr[1:]).all()
    fits = fits and len(indptr) == padded(rows) // LANES + 1 and data.shape[1:] == (LANES,)
    if not fits or (len(indices) and not 0 <= indices.min() <= indices.max() < beam.beamlets):
        raise InputError(f"{folder} is corrupt: its arrays do not belong together. Make the store again.")
    return Blocks(indptr, indices, data, beam.beamlets, beam.scale)


def read_positions(store: Path, beam: Beam) -> Floats | None:
    """The beamlet centres (u, v) in the isocentre plane, where they are known."""
    folder = _folder(store, beam.key) / "positions_mm"
    return read_array(folder) if beam.engine is not None or folder.is_dir() else None
