"""NIfTI and NRRD files, read by nibabel and pynrrd into one form. Which of the two a file is, its content tells."""

import gzip
import io
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from html import unescape
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.datasets.importers.images.volume import ASKEW_MM, Volume
from bixel.datasets.importers.matsizes import MAX_PACKING
from bixel.datasets.tables.text import text_of

MAX_VOXELS = 2_000_000_000
MAX_LENGTH_MM, FURTHEST_MM = 5000, 100_000
MAX_HEADER_BYTES = 10**7
RAS = (-1, -1, 1)  # x, y and z, as DICOM's
SPACES = {"ras": RAS, "las": (1, -1, 1), "lps": (1, 1, 1)}
UNITS_MM = {"": 1.0, "mm": 1, "millimeter": 1, "cm": 10, "centimeter": 10, "m": 1000, "meter": 1000}
UNITS_MM |= dict.fromkeys(("um", "μm", "micron", "micrometer"), 0.001)

_LABEL = re.compile(r"<Label\s[^>]*?\bKey=.(\d+)[^>]*>\s*(?:<!\[CDATA\[(.*?)\]\]>|([^<]*))", re.DOTALL)


class Label(NamedTuple):
    name: str
    layer: int
    value: int | None  # None for all that is not 0


@dataclass(frozen=True, eq=False)
class Stored:
    path: Path
    layers: NDArray[Any]  # volumes of one shape
    placing: Floats | None  # a row of (x, y, z) for the step along each of a volume's axes, and one for its origin
    labels: Sequence[Label] = ()  # of a label map that names them
    doubts: Sequence[str] = ()  # each to follow the file's name

    @property
    def is_one_volume(self) -> bool:
        return len(self.layers) == 1 and self.layers.dtype.kind in "iuf"

    @property
    def is_unplaced(self) -> bool:
        """Whether its placing is none, or that which a bare array is saved with."""
        bare = np.vstack([np.eye(3)[::-1], np.zeros(3)])
        return self.placing is None or np.array_equal(np.abs(self.placing), bare)

    def volume(self, layer: int = 0) -> Volume:
        """Upright."""
        if self.placing is None:
            raise InputError(
                f"{self.path} does not say how it lies in the patient, so left cannot be told from right. Save it with "
                "a qform or an sform (NIfTI), or with space directions (NRRD)."
            )
        volume = Volume(self.layers[layer], self.placing[:3, ::-1], self.placing[3, ::-1])
        if not _is_solid(self.placing):
            raise InputError(f"The voxels of {self.path} have no size, or its axes do not span space. Save it again.")
        span, reach = (volume.spacing_mm * volume.values.shape).max(), np.abs(volume.origin_mm).max()
        if span > MAX_LENGTH_MM or reach > FURTHEST_MM or volume.spacing_mm.min() < 0.01:
            raise InputError(
                f"{self.path} has voxels of {' × '.join(f'{mm:g}' for mm in volume.spacing_mm[::-1])} mm, spans "
                f"{span:g} mm and begins {reach:g} mm from the origin. No patient does: check the unit in its header."
            )
        return volume.upright()


def read_stored(path: Path) -> Stored:
    try:
        with path.open("rb") as file:
            if file.peek(4).startswith(b"NRRD"):
                return _nrrd(path, file)
            packed, size = file.peek(2).startswith(b"\x1f\x8b"), path.stat().st_size
            return _nifti(path, gzip.GzipFile(fileobj=file) if packed else file, size * (MAX_PACKING if packed else 1))
    except (InputError, MemoryError):
        raise
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}.") from None
    except Exception as error:  # each library meets a damaged file with errors of many kinds
        cause = " ".join(str(error).split())[:100]
        raise InputError(f"{path} is damaged or cut short ({cause}). Copy or save it again.") from None


def _is_solid(placing: Floats) -> bool:
    steps = placing[:3]
    return bool(np.isfinite(placing).all() and abs(np.linalg.det(steps)) > 0.1 * np.linalg.norm(steps, axis=1).prod())


def _check_size(path: Path, shape: Sequence[int]) -> None:
    if min(shape) < 1:
        raise ValueError("it has no voxels")
    if (voxels := math.prod(map(int, shape))) > MAX_VOXELS:
        raise InputError(f"{path} has {voxels:,} voxels, and the limit is {MAX_VOXELS:,}. Save a coarser one.")


def _nifti(path: Path, file: Any, most_bytes: int) -> Stored:
    import nibabel

    head = file.read(348)
    file.seek(0)
    if b"n+1" not in head[344:] and b"n+2" not in head[4:8]:
        raise InputError(f"{path} is neither a NIfTI nor an NRRD file, or is cut short. Copy or save it again.")
    image = (nibabel.Nifti2Image if b"n+2" in head[4:8] else nibabel.Nifti1Image).from_stream(file)
    header, data, shape = image.header, image.dataobj, (*image.shape, 1, 1)[: max(3, image.ndim)]
    _check_size(path, shape)
    if math.prod(shape) * data.dtype.itemsize > most_bytes:
        raise ValueError("it holds less than its header says")
    values = np.asarray(data.get_unscaled()).T.reshape(-1, *shape[2::-1])
    file.read(1)  # gzip tests its checksum at the end
    if (data.slope, data.inter) != (1, 0):  # nibabel would scale to double precision
        values = values * np.float32(data.slope) + np.float32(data.inter)

    mm = {1: 1000, 3: 0.001}.get(int(header["xyzt_units"]) & 7, 1)
    forms = [header.get_sform()] if header["sform_code"] else []
    with suppress(ValueError):  # a quaternion that is too long
        forms += [header.get_qform()] if header["qform_code"] else []
    placings = [form[:3].T[[2, 1, 0, 3]] * RAS * mm for form in forms]
    placings = list(filter(_is_solid, placings)) or placings
    apart = placings and ((*values.shape[1:], 1) @ np.abs(placings[0] - placings[-1])).max() > 5 * ASKEW_MM
    doubts = ["has a qform and an sform that differ. The sform is used: check where it lies."] * bool(apart)
    # TotalSegmentator names its labels in Connectome Workbench's XML.
    tables = [one.content.partition(b"\0")[0] for one in header.extensions if b"<Label" in one.content]
    text = "".join(text_of(table, path) for table in tables)
    named = [(int(key), (plain or unescape(escaped)).strip()) for key, plain, escaped in _LABEL.findall(text)]
    labels = [Label(name, 0, key) for key, name in named if key and name]
    return Stored(path, values, placings[0] if placings else None, labels, doubts)


def _nrrd(path: Path, file: io.BufferedReader) -> Stored:
    import nrrd

    lines = []
    while file.tell() < MAX_HEADER_BYTES and (line := file.readline(MAX_HEADER_BYTES)).strip():
        lines.append(line.rstrip())
    # Given bytes, pynrrd would drop each letter that is not ASCII.
    header = nrrd.read_header(text_of(b"\n".join(lines), path).split("\n"))
    _check_size(path, header["sizes"].tolist())
    detached = Path(header.get("data file") or header.get("datafile") or "")
    if detached.is_absolute() or ".." in detached.parts:  # a change to it would not be seen
        raise InputError(f"{path} keeps its data outside its own folder. Save it as one .nrrd file.")
    values = nrrd.read_data(header, file, str(path), index_order="C")

    steps = [np.zeros(3) if step is None else np.nan_to_num(step[:3]) for step in header.get("space directions", ())]
    spatial = [axis for axis, step in enumerate(steps[::-1]) if step.any()]
    if len(spatial) != 3 or len(steps[0]) != 3:
        return Stored(path, values.reshape(-1, *(1, 1, *values.shape)[-3:]), None)
    values = np.moveaxis(values, spatial, (-3, -2, -1))
    origin = np.nan_to_num(header.get("space origin", np.zeros(3))[:3])
    placing = np.array([*(steps[::-1][axis] for axis in spatial), origin]) * _units_mm(path, header)
    words = header.get("space", "").casefold().removesuffix("-time").split("-")
    signs = SPACES.get("".join(word[:1] for word in words) if len(words) == 3 else words[0][:3])
    doubts = [] if signs else ["names no anatomical space, and is taken as left-posterior-superior, as ITK takes it."]
    layers = values.reshape(-1, *values.shape[-3:])
    return Stored(path, layers, placing * (signs or 1), _segments(path, header, len(layers)), doubts)


def _units_mm(path: Path, header: Mapping[str, Any]) -> list[float]:
    units = [re.sub("re$", "er", unit.casefold().removesuffix("s")) for unit in header.get("space units", [""])[:3]]
    if unknown := [unit for unit in units if unit not in UNITS_MM]:
        raise InputError(f"{path} gives its lengths in the unit {unknown[0]!r}. Save it in mm.")
    return [UNITS_MM[unit] for unit in units]


def _segments(path: Path, header: Mapping[str, Any], layers: int) -> list[Label]:
    """3D Slicer's. Before version 4.11, each segment had a layer to itself."""
    if any(key.endswith("Representation") and value == "Fractional labelmap" for key, value in header.items()):
        raise InputError(f"{path} holds fractional label maps. In 3D Slicer, save it as a binary label map.")
    labels = []
    for n in sorted(int(found[1]) for key in header if (found := re.fullmatch(r"Segment(\d+)_Name", key))):
        value, layer = header.get(f"Segment{n}_LabelValue"), header.get(f"Segment{n}_Layer")
        layer = int(layer) if layer else 0 if value else n
        if not 0 <= layer < layers:
            raise ValueError("a segment's layer is missing")
        labels.append(Label(header[f"Segment{n}_Name"] or f"Segment {n + 1}", layer, int(value) if value else None))
    return labels
