"""A CT series: where its slices lie, and their density on a grid that rises along x, y and z."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import PurePosixPath
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydicom import Dataset
from scipy import ndimage

from bixel.datasets.anatomy.grid import Floats, Grid, Image
from bixel.datasets.anatomy.patient import coarsened
from bixel.datasets.errors import InputError
from bixel.datasets.exporters.dicom import is_ours
from bixel.datasets.importers.density import densest, density_of, doubts_about_metal
from bixel.datasets.importers.dicom.files import ZIP_FAULTS, File
from bixel.datasets.importers.dicom.raster import overlap
from bixel.datasets.linac.geometry import POSITIONS

MAX_CT_VOXELS = 2_000_000_000
MAX_SIDE = 8192  # pixels
MAX_LENGTH_MM = 5000.0
MIN_UPRIGHT = 0.7  # the cosine of the steepest tilt, about 45°
SAME_MM = 0.02  # positions are decimal strings, and exporters round them
ASKEW_MM = 0.5  # how far a pixel may lie from where the grid puts it
MAX_GAP_MM = 20.0
AIR_HU = -1000.0
NOT_HU = ("ED", "EDW", "Z_EFF", "MGML", "PCT", "OD")  # the Rescale Types of a spectral CT's maps, and of film


@dataclass(frozen=True)
class Slice:
    file: File
    frame: int  # within the file
    uid: str
    series: str
    number: str
    study: str
    frame_of_reference: str
    acquisition: Hashable
    patient_position: str
    shape: tuple[int, int]  # rows, columns
    spacing_mm: tuple[float, ...]  # between rows, between columns
    position_mm: tuple[float, ...]  # of the first pixel
    orientation: tuple[float, ...]  # the direction along a row, then down a column
    rescale: tuple[float, float]  # slope, intercept
    unit: str  # Rescale Type
    exported: bool  # by Bixel, from a case's density

    @property
    def steps_mm(self) -> Floats:
        """From one row to the next, and from one column to the next."""
        steps: Floats = np.reshape(self.orientation, (2, 3))[::-1] * np.array(self.spacing_mm)[:, None]
        return steps

    @property
    def normal(self) -> Floats:
        return np.cross(self.orientation[:3], self.orientation[3:]).astype(np.float64)

    @property
    def slope(self) -> tuple[float, ...]:
        """Such that z + slope · (x, y), the slice's height, is the same in all its pixels."""
        if np.abs(self.steps_mm[:, 2]) @ self.shape <= ASKEW_MM or abs(self.normal[2]) < MIN_UPRIGHT:
            return 0.0, 0.0
        return tuple((self.normal[:2] / self.normal[2]).tolist())

    def layout(self) -> Hashable:
        return self.series, self.frame_of_reference, self.shape, *np.round([*self.spacing_mm, *self.orientation], 3)


def slices_of(file: File, header: Dataset) -> Iterator[Slice]:
    """One slice, or the frames of an enhanced CT."""
    shared = list(header.get("SharedFunctionalGroupsSequence") or ())
    for index, frame in enumerate(header.get("PerFrameFunctionalGroupsSequence") or [Dataset()]):
        holders = [item for group in (frame, *shared) for macro in group if macro.VR == "SQ" for item in macro.value]
        holders.append(header)
        yield Slice(
            file,
            index,
            str(header.get("SOPInstanceUID") or file.name),
            str(header.get("SeriesInstanceUID") or ""),
            str(header.get("SeriesNumber") or ""),
            str(header.get("StudyInstanceUID") or ""),
            str(header.get("FrameOfReferenceUID") or ""),
            (str(header.get("AcquisitionNumber")), str(header.get("SliceThickness"))),
            str(header.get("PatientPosition") or "").strip().upper(),
            (int(header.Rows), int(header.Columns)),
            _numbers(holders, "PixelSpacing", 2),
            _numbers(holders, "ImagePositionPatient", 3),
            _numbers(holders, "ImageOrientationPatient", 6),
            (_numbers(holders, "RescaleSlope", 1, 1.0)[0], _numbers(holders, "RescaleIntercept", 1, 0.0)[0]),
            next((str(unit).strip().upper() for holder in holders if (unit := holder.get("RescaleType"))), "HU"),
            is_ours(header),
        )


def _numbers(holders: list[Dataset], keyword: str, count: int, default: float = math.nan) -> tuple[float, ...]:
    value: Any = next((found for holder in holders if (found := holder.get(keyword)) not in (None, "")), default)
    numbers = np.array(value, dtype=np.float64).reshape(count)
    if not np.isfinite(numbers).all():
        raise ValueError(keyword)
    return tuple(numbers.tolist())


@dataclass(frozen=True)
class Series:
    slices: list[Slice]  # by rising z

    @property
    def uid(self) -> str:
        return self.slices[0].series

    @property
    def path(self) -> PurePosixPath:
        return PurePosixPath(self.slices[0].file.name).parent

    @cached_property
    def z_mm(self) -> Floats:
        """The slices' heights. Those of tilted slices are their z at x = y = 0."""
        heights: Floats = np.array([one.position_mm for one in self.slices]) @ (*self.slope, 1)
        return heights

    @cached_property
    def slope(self) -> tuple[float, ...]:
        return self.slices[0].slope

    @cached_property
    def is_askew(self) -> bool:
        """Whether the slices are tilted, turned or shifted against each other, and so have to be resampled."""
        first = self.slices[0]
        directions = np.reshape(first.orientation, (2, 3))[::-1]
        off = ((np.array(first.shape) - 1) * first.spacing_mm) @ np.abs(directions - np.round(directions))
        shift = np.ptp([one.position_mm[:2] for one in self.slices], axis=0)
        return bool(any(self.slope) or max(*off, *shift) > ASKEW_MM)

    @cached_property
    def edges_mm(self) -> Floats:
        """Each slice reaches half way to the next."""
        z = np.concatenate([[2 * self.z_mm[0] - self.z_mm[1]], self.z_mm, [2 * self.z_mm[-1] - self.z_mm[-2]]])
        edges: Floats = (z[:-1] + z[1:]) / 2
        return edges

    def repeats(self) -> bool:
        return bool((np.diff(self.z_mm) < SAME_MM).any())


def position_of(series: Series, notes: list[str]) -> str:
    position = next((one.patient_position for one in series.slices if one.patient_position), None)
    if position is None:
        notes.append("The CT does not say how the patient lay. Beam angles take it as head first and supine.")
    elif position not in POSITIONS:
        raise InputError(f"The patient lay in position {position}. Give a CT in one of {', '.join(POSITIONS)}.")
    elif any(one.patient_position not in ("", position) for one in series.slices):
        notes.append(f"The CT's slices differ in how the patient lay. Beam angles take it as {position}.")
    return position or "HFS"


def check_unit(series: Series, notes: list[str]) -> None:
    for unit in sorted({one.unit for one in series.slices} - {"HU", "US"}):  # US is "unspecified"
        if unit in NOT_HU:
            raise InputError(f"The CT's Rescale Type is {unit}, so its numbers are not HU. Give the series in HU.")
        notes.append(f"The CT's Rescale Type is {unit}, not HU. Its numbers are taken as HU: check the density table.")


def grid_of(series: Series, notes: list[str]) -> Grid:
    """The CT's grid. Uneven slices give one of even steps over the same length."""
    first, z, gaps = series.slices[0], series.z_mm, np.diff(series.z_mm)
    if min(*first.spacing_mm, *first.shape) <= 0:
        raise InputError("The CT's pixels have no size. Export it again.")
    if max(first.shape) > MAX_SIDE:
        raise InputError(f"The CT is {max(first.shape):,} pixels wide, and the limit is {MAX_SIDE:,}. Export it again.")
    directions = np.array(first.orientation).reshape(2, 3)[::-1]  # of the row index, then of the column index
    if abs(first.normal[2]) < MIN_UPRIGHT or not np.allclose(directions @ directions.T, np.eye(2), atol=0.02):
        raise InputError("The CT's slices are not axial, or are tilted by more than 45°. Export it as axial slices.")
    axes, lengths = np.round(directions), (np.array(first.shape) - 1) * first.spacing_mm
    corners = np.array([one.position_mm[:2] for one in series.slices])
    if (longest := max(*lengths, *np.ptp(corners, axis=0), np.ptp(z))) > MAX_LENGTH_MM:
        raise InputError(f"The CT spans {longest:g} mm, and the limit is {MAX_LENGTH_MM:g}. Check its Pixel Spacing.")
    if series.repeats():
        raise InputError(
            f"The CT series has more than one image at z = {z[gaps.argmin()]:g} mm. Put each scan or phase in a folder "
            "of its own."
        )
    if gaps.max() > MAX_GAP_MM:
        low, high = z[gaps.argmax() :][:2]
        raise InputError(f"The CT has no slices between z = {low:g} and {high:g} mm. Export the whole series.")
    count, step, start = len(z), (z[-1] - z[0]) / (len(z) - 1), z[0]
    if np.abs(z - np.linspace(z[0], z[-1], count)).max() > max(SAME_MM, 0.05 * step):
        notes.append(
            f"The CT's slices are {gaps.min():.3g} to {gaps.max():.3g} mm apart. Each counts half way to the next; "
            "check that none is missing."
        )
        length = np.ptp(series.edges_mm)
        count = math.ceil(length / max(gaps.min(), min(1.0, float(np.median(gaps)))) - 1e-6)
        step = length / count
        start = series.edges_mm[0] + step / 2
    order = [1, 0] if axes[0, 0] else [0, 1]
    x, y = corners.mean(axis=0) + np.minimum(lengths @ axes, 0)[:2]
    grid = Grid.of([count, *np.take(first.shape, order)], [step, *np.take(first.spacing_mm, order)], [start, y, x])
    if series.is_askew:
        grid = _around(series, corners, step)
        tilt = math.degrees(math.atan(math.hypot(*series.slope)))
        notes.append(
            f"The CT's slices are {f'tilted by {tilt:.3g}°' if tilt else 'turned or shifted'}, and are resampled onto "
            "an upright grid. What they do not cover counts as air."
        )
    if grid.size > MAX_CT_VOXELS:
        raise InputError(f"The CT has {grid.size:,} voxels, and the limit is {MAX_CT_VOXELS:,}. Export a coarser one.")
    return grid


def _around(series: Series, corners: Floats, step_mm: float) -> Grid:
    """An upright grid that holds every slice."""
    first = series.slices[0]
    sides = first.steps_mm[:, :2] * (np.array(first.shape) - 1)[:, None]
    low, high = corners.min(axis=0) + sides.clip(max=0).sum(axis=0), corners.max(axis=0) + sides.clip(0).sum(axis=0)
    rise = np.sort(np.array([low, high]) * series.slope, axis=0).sum(axis=1)
    low, high = np.array([series.z_mm[0] - rise[1], *low[::-1]]), np.array([series.z_mm[-1] - rise[0], *high[::-1]])
    spacing = np.array([step_mm, *[min(first.spacing_mm)] * 2])
    return Grid.of(np.ceil((high - low) / spacing - 1e-3) + 1, spacing, low)


def image_of(series: Series, ct: Grid, dose: Grid, table: ArrayLike, notes: list[str]) -> Image:
    """The density, coarsened slice by slice, so that the CT is never in memory at its full size."""
    plane = Grid.of([1, *ct.shape[1:]], [dose.spacing_mm[0], *ct.spacing_mm[1:]], ct.origin_mm)
    decode = lru_cache(maxsize=1)(_pixels)  # the frames of an enhanced CT share a file
    planes, dense = [], []
    for one in series.slices:
        try:
            stored, padding = decode(one.file)
            values = stored.reshape(-1, *one.shape)[one.frame]
        except (InputError, MemoryError, *ZIP_FAULTS):
            raise
        except Exception:  # each decoder has errors of its own
            raise InputError(
                f"The pixels of the CT slice at z = {one.position_mm[2]:g} mm are missing or damaged: {one.file.label} "
                "may be cut short. Export it again."
            ) from None
        hounsfield = values * one.rescale[0] + one.rescale[1]
        # Scanners pad with a value below air; where a header names one that tissue has too, tissue it stays.
        if padding is not None and values[0, 0] == padding:
            hounsfield[values == padding] = min(AIR_HU, hounsfield[0, 0])
        density = density_of(hounsfield, table)
        dense.append(densest(hounsfield, table))
        upright = _resampled(density, one, ct) if series.is_askew else _upright(density, one)
        coarse = coarsened(Image(plane, upright[None]), dose)
        planes.append(coarse.density[0])
    is_scan = not series.slices[0].exported  # Bixel's own numbers are level wherever the density was
    notes += doubts_about_metal(np.concatenate(dense), table, may_be_clipped=is_scan)
    grid = Grid.of(
        [ct.shape[0], *coarse.grid.shape[1:]],
        [ct.spacing_mm[0], *coarse.grid.spacing_mm[1:]],
        [ct.origin_mm[0], *coarse.grid.origin_mm[1:]],
    )
    if any(series.slope):
        return coarsened(Image(grid, _untilted(np.stack(planes), series, grid)), dose)
    shares = overlap(series.edges_mm[:-1], series.edges_mm[1:], grid, 0)
    shares /= shares.sum(axis=1, keepdims=True).clip(1e-9)
    return coarsened(Image(grid, np.tensordot(shares, np.stack(planes), axes=1).astype(np.float32, copy=False)), dose)


def _resampled(values: NDArray[Any], one: Slice, grid: Grid) -> Any:
    """A slice as it is seen along z, at the grid's x and y."""
    inverse = np.linalg.inv(one.steps_mm[:, 1::-1].T)  # from (y, x) to (row, column)
    offset = inverse @ np.subtract(grid.origin_mm[1:], one.position_mm[1::-1])
    return ndimage.affine_transform(
        values, inverse * grid.spacing_mm[1:], offset, grid.shape[1:], order=1, mode="grid-constant"
    )


def _untilted(stack: NDArray[Any], series: Series, grid: Grid) -> NDArray[np.float32]:
    """Each column of voxels, moved along z to where the tilt put it."""
    lift = series.slope[0] * grid.axis_mm(2) + series.slope[1] * grid.axis_mm(1)[:, None]
    density, places = np.zeros(grid.shape, dtype=np.float32), np.indices(lift.shape)
    for plane, z in zip(density, grid.axis_mm(0), strict=True):
        index = np.interp(z + lift, series.z_mm, np.arange(len(stack)))
        covered = (z + lift >= series.edges_mm[0]) & (z + lift <= series.edges_mm[-1])
        plane[:] = covered * ndimage.map_coordinates(stack, [index, *places], order=1, mode="nearest")
    return density


def _upright(values: NDArray[Any], one: Slice) -> NDArray[Any]:
    along, down = np.round(one.orientation).reshape(2, 3)
    values = values[:: int(down.sum()), :: int(along.sum())]
    return values.T if down[0] else values


def _pixels(file: File) -> tuple[NDArray[Any], int | None]:
    from pydicom.pixels.decoders.base import get_decoder

    dataset = file.read(pixels=True)
    if dataset.Rows * dataset.Columns * int(dataset.get("NumberOfFrames") or 1) > MAX_CT_VOXELS:
        raise InputError(f"The CT's {file.label} claims more than the limit of {MAX_CT_VOXELS:,} voxels.")
    syntax = dataset.file_meta.TransferSyntaxUID
    try:
        decoder = get_decoder(syntax)
    except NotImplementedError:
        raise InputError(f"The CT's pixels are coded as {syntax.name}. Export them uncompressed.") from None
    if not decoder.is_available:
        raise InputError(
            f"The CT's pixels are coded as {syntax.name}. Export them uncompressed, or install one of: "
            f"{'; '.join(decoder.missing_dependencies)}."
        )
    padding = dataset.get("PixelPaddingValue")
    return dataset.pixel_array, padding if isinstance(padding, int) else None
