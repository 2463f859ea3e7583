"""The structures in one file: a mask, or a label map. A dose or another scan has none."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from bixel.datasets.anatomy.shape import FULL
from bixel.datasets.errors import InputError
from bixel.datasets.importers.images.files import is_named_as_segmentation, stem_of
from bixel.datasets.importers.images.stored import Label, Stored, read_stored
from bixel.datasets.importers.images.volume import Volume

FEW_LABELS = 16  # an image with more values is a label map only if its name says so
MAX_LABELS, TOP_LABEL = 2000, 65_535
SOLID_SHARE = 0.25  # of a blurred mask's sum lies in voxels that are all but full; of a dose's, far less

_DOSE = re.compile(r"dose|dosis", re.IGNORECASE)
_LABELS = re.compile(r"label|seg|mask|struct|organ|atlas|roi", re.IGNORECASE)
# A name that says what kind of file this is, and not which structure.
_WHOLE_MAP = re.compile(
    r"(total|multi|label(map)?s?|seg(ment(ation|ator)?)?s?|structures|organs|atlas|ct|image|[\W\d_])+", re.IGNORECASE
)


@dataclass(frozen=True)
class Found:
    masks: list[tuple[str, Volume]] = field(default_factory=list)  # each FULL or 0, and cropped; it may be empty
    doubts: list[str] = field(default_factory=list)  # each to follow the file's name
    is_other: bool = False


def masks_in(path: Path, ct: Stored) -> Found:
    name = stem_of(path)
    if name.casefold() in ("dose", "rtdose"):
        return Found()
    stored = read_stored(path)
    doubts = list(stored.doubts)
    if stored.layers.dtype.kind not in "iuf" or not (stored.labels or stored.is_one_volume):
        return Found(is_other=True)
    if stored.is_unplaced and stored.layers.shape[1:] == ct.layers.shape[1:]:
        if not np.array_equal(stored.placing, ct.placing):  # type: ignore[arg-type]
            doubts.append("has no place of its own, and is laid on the CT voxel by voxel. Check where it lies.")
        stored = replace(stored, placing=ct.placing)
    if stored.placing is None:
        return Found(doubts=["says nothing of where it lies, and has another shape than the CT. It is left out."])
    if stored.labels:
        volumes = {layer: _cleaned(stored.volume(layer)) for layer in {label.layer for label in stored.labels}}
        if not _has_inherited_labels(path, stored, volumes):
            return Found(_named(path, volumes, stored.labels, doubts), doubts)
        doubts.append("has the label table of a map that it was made from. The table's names are not used.")
    masks = _unlabelled(name, _cleaned(stored.volume()), doubts)
    return Found(masks, doubts) if masks else Found(is_other=True)


def _has_inherited_labels(path: Path, stored: Stored, volumes: Mapping[int, Volume]) -> bool:
    """Whether a file is one mask, or a dose, that was saved with the header of a label map."""
    name = stem_of(path)
    if is_named_as_segmentation(path) or _WHOLE_MAP.fullmatch(name) or not stored.is_one_volume:
        return False
    values = volumes[0].values
    top = values.max(initial=0)
    if values.dtype.kind == "f":
        return bool(top < 1.001 or _DOSE.search(name))
    is_binary = np.count_nonzero(values == top) == np.count_nonzero(values)
    return bool(is_binary and [label.value or top for label in stored.labels] != [top])


def _named(
    path: Path, volumes: Mapping[int, Volume], labels: Sequence[Label], doubts: list[str]
) -> list[tuple[str, Volume]]:
    """The structures of a label map that has a table of names."""
    if any(volume.values.dtype.kind == "f" for volume in volumes.values()):
        raise InputError(f"The label map {path} holds fractions. Resample it by nearest neighbours.")
    for layer, volume in volumes.items():
        known = [label.value for label in labels if label.layer == layer]
        if None not in known and len(unnamed := np.setdiff1d(volume.values[volume.values != 0], np.array(known))):
            doubts.append(f"holds values that its label table does not name, such as {unnamed[0]}. They are left out.")
    return list(_labelled(volumes, labels))


def _unlabelled(name: str, volume: Volume, doubts: list[str]) -> list[tuple[str, Volume]]:
    """What the values show the file to be: a mask, a blurred one, a label map, or none of these."""
    values = volume.values
    top, whole = values.max(initial=0), values.dtype.kind != "f"
    binary = whole and np.count_nonzero(values == top) == np.count_nonzero(values)
    if binary and (top in (0, 1, FULL) or not _DOSE.search(name)):  # an isodose may well be a structure
        return [(name, _mask(volume, None))]
    if _DOSE.search(name) or values.min() < 0:
        return []
    present = list[int]()
    if whole and top <= TOP_LABEL:
        present = np.flatnonzero(np.bincount(values[values > 0].astype(np.uint16))).tolist()
    if (0.9 < top < 1.001 or (top == FULL and len(present) > FEW_LABELS)) and _is_blurred(values, top):
        doubts.append("holds shares of voxels. Those that are at least half full are taken for the structure.")
        return [(name, _mask(replace(volume, values=values >= top / 2).cropped(), None))]
    if not 0 < len(present) <= (MAX_LABELS if _LABELS.search(name) else FEW_LABELS):
        return []
    labels = [Label(f"{name}_{value}", 0, value) for value in present]
    doubts.append(f"holds {len(labels)} labels with no names. Each is a structure, such as {labels[0].name!r}.")
    return list(_labelled({0: volume}, labels))


def _cleaned(volume: Volume) -> Volume:
    """Cropped, and as integers if they are whole but for rounding. What is no number is 0."""
    volume = volume.cropped()
    values = volume.values
    if values.dtype.kind != "f":
        return replace(volume, values=values.astype(values.dtype.newbyteorder("="), order="C"))
    whole = np.empty(values.shape, dtype=np.int32)
    for given, rounded in zip(values, whole, strict=True):  # by planes, since most files that fail do so early
        plane = np.nan_to_num(given.astype(np.float32)).clip(-(2**30), 2**30)
        rounded[:] = np.rint(plane)
        if np.abs(plane - rounded).max() > 1e-3:
            return replace(volume, values=np.nan_to_num(values))
    return replace(volume, values=whole).cropped()


def _is_blurred(values: NDArray[Any], top: float) -> bool:
    return bool(values[values > 0.9 * top].sum(dtype=np.float64) >= SOLID_SHARE * values.sum(dtype=np.float64))


def _mask(volume: Volume, value: int | None) -> Volume:
    inside = volume.values != 0 if value is None else volume.values == value
    return replace(volume, values=np.ascontiguousarray(inside) * np.uint8(FULL))


def _labelled(volumes: Mapping[int, Volume], labels: Sequence[Label]) -> Iterator[tuple[str, Volume]]:
    boxes = {n: ndimage.find_objects(v.values, TOP_LABEL) for n, v in volumes.items() if v.values.size}
    for name, layer, value in labels:
        volume = volumes[layer]
        if layer in boxes and value and 0 < value <= TOP_LABEL:
            volume = volume.part(boxes[layer][value - 1] or [slice(0, 0)] * 3)
        yield name, _mask(volume, value)
