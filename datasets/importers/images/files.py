"""Which files of a folder are the CT, and which may be masks."""

import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bixel.datasets.errors import InputError
from bixel.datasets.importers.dicom.files import files_below
from bixel.datasets.importers.images.stored import read_stored

CT_NAMES = ("ct", "image")  # the first that is there
MOST_LABELS = 128  # in a file that is named as a CT and is none
LAYOUT = "Give a folder with ct.nii.gz, ct.nii or ct.nrrd in HU, and a mask for each structure."

_SUFFIX = re.compile(r"(\.seg)?\.(nii|nii\.gz|nrrd|nhdr)$", re.IGNORECASE)
_UNREAD = (".mha", ".mhd", ".hdr", ".mgz")


def is_image(path: Path) -> bool:
    return bool(_SUFFIX.search(path.name)) and not path.name.startswith(".") and not path.is_dir()


def stem_of(path: Path) -> str:
    """As it would be typed: macOS keeps a letter and its accent apart."""
    name = os.fsencode(path.name).decode(errors="replace")
    return unicodedata.normalize("NFC", _SUFFIX.sub("", name)).strip() or "Structure"


def ct_files(folder: Path) -> list[Path]:
    images = sorted(filter(is_image, folder.iterdir())) if folder.is_dir() else []
    named = ([path for path in images if _is_named_as_ct(path, [name])] for name in CT_NAMES)
    return next(filter(None, named), [])


def is_named_as_segmentation(path: Path) -> bool:
    """As 3D Slicer names one, often after the image that it was drawn on: ct.seg.nrrd."""
    return ".seg" in map(str.casefold, path.suffixes[-3:])


def _is_named_as_ct(path: Path, names: Sequence[str] = CT_NAMES) -> bool:
    return stem_of(path).casefold() in names and not is_named_as_segmentation(path)


def _holds_labels(path: Path) -> bool:
    """Networks name their output after their input. No scan has so few values, and all so small."""
    try:
        values = read_stored(path).layers
    except InputError:  # it is what its name says
        return False
    return bool(
        values.dtype.kind in "iuf" and 0 <= values.min() <= values.max() < 256 and len(np.unique(values)) <= MOST_LABELS
    )


def ct_and_masks(folder: Path, notes: list[str]) -> tuple[Path, list[Path]]:
    """The masks lie at any depth, but not in a folder that has a CT of its own."""
    if not folder.is_dir():
        raise InputError(f"{folder} is one image, and not a case. {LAYOUT}")
    cts = ct_files(folder)
    if not cts:
        raise InputError(f"{folder} has no file that is named as the CT. {LAYOUT}")
    if len(cts) > 1:
        cts = [path for path in cts if not _holds_labels(path)] or cts
    if len(cts) > 1:
        raise InputError(f"{folder} holds both {cts[0].name} and {cts[1].name}. Keep one.")
    below = (path.relative_to(folder) for path in files_below(folder))
    files = sorted((p for p in below if not any(part.startswith(".") for part in p.parts)), key=_nearest_first)
    images = [path for path in files if is_image(folder / path) and folder / path != cts[0]]
    namesakes = [path for path in images if path.parent.parts and _is_named_as_ct(path)]
    scans = {path.parent for path in namesakes if not _holds_labels(folder / path)}
    if scans:
        notes.append(f"Left out, as each has a CT of its own: the folders {', '.join(sorted(map(str, scans)))}.")
    if unread := [path.name for path in files if path.suffix.casefold() in _UNREAD]:
        notes.append(f"Left out, as only .nii, .nii.gz, .nrrd and .nhdr are read: {', '.join(unread)}.")
    return cts[0], [folder / path for path in images if scans.isdisjoint(path.parents)]


def _nearest_first(path: Path) -> tuple[int, str]:
    return len(path.parts), path.as_posix()
