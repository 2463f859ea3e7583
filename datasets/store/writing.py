"""Writing a patient to a case store."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy import bolus
from bixel.datasets.anatomy.grid import Image, Indices, tissue
from bixel.datasets.anatomy.patient import Patient, coarsened
from bixel.datasets.anatomy.shape import packed
from bixel.datasets.errors import InputError
from bixel.datasets.store.arrays import check_format, digest, staged, write_group
from bixel.datasets.store.beam import Beam, write_beam
from bixel.datasets.store.blocks import checked_matrix, from_sparse, row_order

FORMAT_VERSION = 1


def packed_structures(
    structures: Mapping[str, Indices], targets: Sequence[str]
) -> tuple[list[dict[str, Any]], NDArray[np.int32]]:
    """Structures end to end in one array, so that no name ever becomes a path."""
    stops = np.cumsum([0, *map(len, structures.values())]).tolist()
    listed = [
        {"name": name, "target": name in targets, "start": stops[place], "stop": stops[place + 1]}
        for place, name in enumerate(structures)
    ]
    return listed, np.concatenate([np.empty(0, dtype=np.int64), *structures.values()]).astype(np.int32)


def check_destination(path: Path, overwrite: bool) -> None:
    """Refuse to write a store over anything but an empty folder or, when asked, another case store."""
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return
    if not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or ask to overwrite it (--overwrite).")
    check_format(path, "case", FORMAT_VERSION)


def write_store(path: Path, patient: Patient, *, overwrite: bool, shared: bool) -> None:
    """Write a store whole or not at all. With `shared`, another process may be writing the same one."""
    if not shared:
        check_destination(path, overwrite)
    patient.check()
    image = coarsened(patient.image, patient.grid) if patient.image and patient.grid else None
    matrices = [
        checked_matrix(beam.matrix, patient.voxels, _label(patient, index)) for index, beam in enumerate(patient.beams)
    ]
    order = row_order(_dosed_voxels(patient, image, matrices), patient.structures.values(), patient.grid, matrices)
    listed, voxels = packed_structures(patient.structures, patient.targets)
    arrays = {
        "order": order.astype(np.int32),
        "structures": voxels,
        **({"density": image.density} if image else {}),
    }
    boluses, added = bolus.packed(patient.boluses or ())
    if boluses:
        arrays["boluses"] = added
    attributes = {
        "bixel": "case",
        "format_version": FORMAT_VERSION,
        "voxels": patient.voxels,
        "grid": patient.grid and asdict(patient.grid),
        "density_grid": image and asdict(image.grid),
        "structures": listed,
        "position": patient.position,
        "structures_only": patient.structures_only,
    }
    keys = [
        digest(index, b.scenario, b.gantry, b.couch, b.couch_z, int(m.shape[1]), m.indptr, m.indices, m.data)
        for index, (b, m) in enumerate(zip(patient.beams, matrices, strict=True))
    ]
    shapes, shares = packed({name: shape for name, shape in patient.shapes.items() if shape.volume_cc})
    attributes |= {
        "id": digest(attributes, keys, *arrays.values()),
        "shapes": shapes,  # no matrix depends on them, so they are no part of the id
        "boluses": None if patient.boluses is None else boluses,
        "name": patient.name,
        "imported": keys,
        "defaults": dict(patient.defaults),
        "links": dict(patient.links),
        "notes": list(patient.notes),
    }
    with staged(path, replace=not shared) as scratch:
        write_group(scratch, attributes, arrays | ({"shapes": shares} if shapes else {}))
        write_group(scratch / "beams", {}, {})
        for key, source, matrix in zip(keys, patient.beams, matrices, strict=True):
            blocks = from_sparse(matrix, order)
            beam = Beam(
                key,
                source.gantry,
                source.couch,
                source.couch_z,
                blocks.beamlets,
                blocks.nbytes,
                isocentre_mm=source.isocentre_mm,
                beamlet_mm=source.beamlet_mm,
                scenario=source.scenario,
            )
            write_beam(scratch, beam, blocks, source.positions_mm)


def _label(patient: Patient, index: int) -> str:
    scenario = patient.beams[index].scenario
    place = sum(beam.scenario == scenario for beam in patient.beams[:index])
    return f"beam {place}" if scenario is None else f"beam {place} of scenario {scenario!r}"


def _dosed_voxels(patient: Patient, image: Image | None, matrices: Sequence[Any]) -> NDArray[np.bool_]:
    included = np.zeros(patient.voxels, dtype=bool)
    for voxels in patient.structures.values():
        included[voxels] = True
    for matrix in matrices:
        included |= np.diff(matrix.indptr) > 0
    if image and patient.grid and not patient.structures_only:
        included |= tissue(image, patient.grid)
    return included
