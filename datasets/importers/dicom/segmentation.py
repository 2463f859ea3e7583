"""A DICOM Segmentation: binary, fractional or a label map. Each segment becomes a mask."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom import Dataset
from pydicom.pixels.utils import iter_pixels

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.anatomy.shape import FULL
from bixel.datasets.errors import InputError
from bixel.datasets.importers.dicom.ct import ASKEW_MM, MAX_CT_VOXELS, MAX_LENGTH_MM, SAME_MM, Series, Slice, slices_of
from bixel.datasets.importers.dicom.files import ZIP_FAULTS, File
from bixel.datasets.importers.dicom.structure_set import MAX_STRUCTURES
from bixel.datasets.importers.images.volume import Volume
from bixel.datasets.importers.names import free_name

UNEVEN_STEP_MM = 0.25  # of the even layers that stand for uneven frames

Patch = tuple[int, int, NDArray[np.bool_]]  # a frame's first row and column that are marked, and the box from there


@dataclass(frozen=True)
class Segmentation:
    file: File
    uid: str
    frame: str  # of reference
    series: set[str]  # that it was drawn on

    @classmethod
    def of(cls, file: File, header: Dataset) -> "Segmentation":
        series = {str(item.get("SeriesInstanceUID") or "") for item in header.get("ReferencedSeriesSequence") or ()}
        uid = str(header.get("SOPInstanceUID") or file.name)
        return cls(file, uid, str(header.get("FrameOfReferenceUID") or ""), series - {""})


@dataclass(frozen=True, eq=False)
class _Stack:
    """Even layers that hold all the frames of a file."""

    steps_mm: Floats  # (x, y, z) from one layer, row and column to the next
    origin_mm: Floats
    layers: list[range]  # that each frame fills


def segments_of(
    found: Sequence[Segmentation], ct: Series, others: Collection[str], taken: Collection[str], notes: list[str]
) -> dict[str, Volume]:
    """The segments that belong on `ct`, under names that are not `taken`. `others` are the UIDs of all CT series."""
    masks, empty = dict[str, Volume](), list[str]()
    for one in found:
        subject = f"The DICOM Segmentation ({one.file.label})"
        if ct.uid not in one.series:
            if one.frame != ct.slices[0].frame_of_reference or not one.series.isdisjoint(others):
                notes.append(f"{subject} is left out, as it was not drawn on this CT.")
                continue
            if one.series:
                notes.append(f"{subject} names another series than this CT. Check that its segments fit the anatomy.")
        try:
            segments = list(_segments(one.file.read(pixels=True), one.file, ct))
        except InputError as reason:
            notes.append(f"{subject} is left out. {reason}")
            continue
        except (MemoryError, *ZIP_FAULTS):
            raise
        except Exception:  # pydicom meets a damaged file with errors of many kinds
            notes.append(f"{subject} is left out, as its pixels or their places cannot be read. Export it again.")
            continue
        for given, mask in segments:
            if mask is None:
                empty.append(given)
                continue
            masks[name := free_name(given, {*taken, *masks})] = mask
            if name != given:
                notes.append(f"More than one structure is named {given!r}. A segment is imported as {name!r}.")
    if empty:
        notes.append(f"Left out, as empty: {', '.join(map(repr, empty))}.")
    return masks


def _segments(dataset: Dataset, file: File, ct: Series) -> Iterator[tuple[str, Volume | None]]:
    if "PixelData" not in dataset:
        raise InputError("It holds surfaces, or is cut short. Export it as voxels, or as an RT Structure Set.")
    is_label_map = dataset.get("SegmentationType") == "LABELMAP"
    names = {
        int(item.SegmentNumber): str(item.get("SegmentLabel") or "").strip() or f"Segment {item.SegmentNumber}"
        for item in dataset.SegmentSequence
        if item.SegmentNumber != dataset.get("PixelPaddingValue", 0)  # a label map lists its background
    }
    if len(names) > MAX_STRUCTURES:
        raise InputError(f"It has more than {MAX_STRUCTURES:,} segments. Export those that you need.")
    groups = dataset.PerFrameFunctionalGroupsSequence
    stack = _stack(list(slices_of(file, dataset)), _macro(dataset, groups[0], "PixelMeasuresSequence"), ct)
    half_full = dataset.MaximumFractionalValue / 2 if dataset.get("SegmentationType") == "FRACTIONAL" else 1
    patches = defaultdict[int, list[tuple[range, Patch]]](list)
    for group, layers, pixels in zip(groups, stack.layers, _frames(dataset), strict=True):
        if is_label_map:
            marked = {number: pixels == number for number in np.unique(pixels).tolist() if number in names}
        else:
            number = int(_macro(dataset, group, "SegmentIdentificationSequence").ReferencedSegmentNumber)
            marked = {number: pixels >= half_full}
        for number, inside in marked.items():
            if inside.any():
                patches[number].append((layers, _patch(inside)))
    for number, name in names.items():
        yield name, _mask(patches[number], stack) if patches[number] else None


def _frames(dataset: Dataset) -> Iterator[NDArray[Any]]:
    """One at a time, as there may be thousands. pydicom 3.0 cannot so read a binary frame that begins within a byte."""
    if dataset.BitsAllocated != 1 or dataset.file_meta.TransferSyntaxUID.is_compressed:
        yield from iter_pixels(dataset, raw=True)
        return
    packed, size = np.frombuffer(dataset.PixelData, dtype=np.uint8), dataset.Rows * dataset.Columns
    for start in range(0, size * int(dataset.NumberOfFrames), size):
        bits = np.unpackbits(packed[start // 8 : (start + size) // 8 + 1], bitorder="little")
        yield bits[start % 8 :][:size].reshape(dataset.Rows, dataset.Columns)


def _macro(dataset: Dataset, group: Dataset, keyword: str) -> Any:
    """A frame's own functional group, or else the one that all frames share."""
    return (group.get(keyword) or dataset.SharedFunctionalGroupsSequence[0].get(keyword))[0]


def _stack(frames: list[Slice], measures: Dataset, ct: Series) -> _Stack:
    first, corners = frames[0], np.array([frame.position_mm for frame in frames])
    heights = corners @ first.normal
    low, span = int(heights.argmin()), float(np.ptp(heights))
    # The frames of a tilted CT do not follow one another along their normal.
    way = (corners[heights.argmax()] - corners[low]) / span if span > SAME_MM else first.normal
    astray = np.abs(corners[low] + np.outer(heights - heights[low], way) - corners).max()
    if astray > ASKEW_MM or len({frame.layout() for frame in frames}) > 1:
        raise InputError("Its frames are not one stack. Export it on the CT's slices.")
    if max(span, *np.multiply(first.shape, first.spacing_mm)) > MAX_LENGTH_MM or min(first.spacing_mm) <= 0:
        raise InputError("Its size is that of no patient. Check its Pixel Spacing.")
    edges = _edges(heights, first.normal, measures, ct)
    bottom, step = edges.min(), np.diff(edges).min()
    step = np.ptp(edges) / round(np.ptp(edges) / step)
    if np.abs((edges - bottom + step / 2) % step - step / 2).max() > UNEVEN_STEP_MM / 2:
        step = min(step, UNEVEN_STEP_MM)
    layers = [range(*ends) for ends in np.rint((edges - bottom) / step).astype(int).tolist()]
    return _Stack(
        np.vstack([step * way, first.steps_mm]), corners[low] + (bottom + step / 2 - heights[low]) * way, layers
    )


def _edges(heights: Floats, normal: Floats, measures: Dataset, ct: Series) -> Floats:
    """From where to where each frame reaches. Empty frames may be left out, so a gap does not tell."""
    gaps = np.diff(np.sort(heights))
    least_gap = gaps[gaps > SAME_MM].min(initial=np.inf)
    spacing, thickness = (
        abs(float(measures.get(key) or 0)) or np.inf for key in ("SpacingBetweenSlices", "SliceThickness")
    )
    step = min(spacing, least_gap)
    slices = np.sort([np.dot(one.position_mm, normal) for one in ct.slices])
    nearest = np.abs(heights[:, None] - slices).argmin(axis=1)
    on_slices = abs(ct.slices[0].normal @ normal) > 0.999 and np.abs(heights - slices[nearest]).max() < 5 * SAME_MM
    if on_slices and min(step, thickness if spacing == np.inf else step) < 1.5 * np.diff(slices).max():
        padded = np.pad(slices, 1, mode="reflect", reflect_type="odd")
        between = (padded[:-1] + padded[1:]) / 2
        return np.column_stack([between[nearest], between[nearest + 1]])
    if not SAME_MM < (step := step if step < np.inf else thickness) < MAX_LENGTH_MM:
        raise InputError("It does not say how thick its frames are. Export it with a Spacing Between Slices.")
    return np.column_stack([heights - step / 2, heights + step / 2])


def _patch(inside: NDArray[np.bool_]) -> Patch:
    rows, columns = np.flatnonzero(inside.any(axis=1)), np.flatnonzero(inside.any(axis=0))
    return int(rows[0]), int(columns[0]), inside[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].copy()


def _mask(patches: list[tuple[range, Patch]], stack: _Stack) -> Volume:
    starts = np.array([(layers.start, row, column) for layers, (row, column, _) in patches])
    stops = starts + [(len(layers), *inside.shape) for layers, (_, _, inside) in patches]
    corner = starts.min(axis=0)
    if (shape := stops.max(axis=0) - corner).prod() > MAX_CT_VOXELS:
        raise InputError(f"A segment has more than {MAX_CT_VOXELS:,} voxels. Export a coarser one.")
    values = np.zeros(shape, dtype=np.uint8)
    for start, stop, (_, (_, _, inside)) in zip(starts - corner, stops - corner, patches, strict=True):
        values[tuple(map(slice, start, stop))] |= inside * np.uint8(FULL)
    return Volume(values, stack.steps_mm[:, ::-1], (stack.origin_mm + corner @ stack.steps_mm)[::-1]).upright()
