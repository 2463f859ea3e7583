"""The patient's tissue: the body's outline, drawn or told from the CT alone, and what lies outside it."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from bixel.datasets.anatomy.grid import Grid, Image, Indices, average_onto
from bixel.datasets.importers.names import BODY_NAME
from bixel.datasets.linac.geometry import POSITIONS

Mask = NDArray[np.bool_]

BODY_SHARE = 0.7
SOLID_DENSITY = 0.5
LUNG_DENSITY = 0.12  # foam and air lie below it
SOFT_DENSITY = (0.85, 1.13)  # from fat to muscle
SOFT_SHARE = 0.2  # a limb has more; rails and foam have none
THIN_MM = 7.0  # a couch's shell, a mask and wires are thinner
LIMB_MM = 20.0  # no limb is thinner at its thickest
SMALLEST_PART = 0.005  # of the trunk
TWIN_PART = 0.25  # the other leg, or another block of a phantom


def body_of(image: Image, structures: Mapping[str, Indices]) -> str | None:
    """The structure that outlines the patient, whatever its name: the largest, if it holds most of its slices."""
    name = max(structures, key=lambda key: len(structures[key]), default=None)
    if name is None or not len(voxels := structures[name]):
        return None
    solid = image.density > SOLID_DENSITY
    first, last = np.unravel_index(voxels[[0, -1]], solid.shape)[0]
    inside = np.count_nonzero(solid.ravel()[voxels])
    return name if inside >= BODY_SHARE * np.count_nonzero(solid[first : last + 1]) > 0 else None


def named_body(image: Image, structures: Mapping[str, Indices], grid: Grid) -> str | None:
    """The same among those on `grid` that are named as a body. Size alone does not tell: a brain fills its slices."""
    named = {name: voxels for name, voxels in structures.items() if BODY_NAME.search(name)}
    return body_of(Image(grid, average_onto(image.density, image.grid, grid)), named) if named else None


def without_surroundings(image: Image, structures: Mapping[str, Indices], notes: list[str] | None = None) -> Image:
    """The image with nothing outside the structures, where one of them is the body. They lie on the image's grid.

    The scanner's couch is not there during treatment, and air that reads as 0.03 would add a centimetre of water.
    matRad and clinical systems do the same. A bolus or a treatment couch counts once it is contoured. Tissue that
    the body's outline misses is kept, and `notes` is told.
    """
    if (body := body_of(image, structures)) is None:
        return image
    outline, drawn = np.zeros((2, *image.grid.shape), dtype=bool)
    outline.ravel()[structures[body]] = True
    for voxels in structures.values():
        drawn.ravel()[voxels] = True
    kept = tissue_of(image, outline, drawn, "HFS", [] if notes is None else notes)
    return Image(image.grid, np.where(kept, image.density, 0).astype(np.float32, copy=False))


def outline_of(image: Image, position: str, notes: list[str]) -> Mask:
    """The trunk and limbs with all that they enclose, without what is thin or belongs to the couch."""
    size, solid = _window(image), image.density > SOLID_DENSITY
    # Where a CT is cropped, a lung may be open to its edge, and so not enclosed.
    thick = _opened(solid | _opened(~solid & (image.density > LUNG_DENSITY), size), size)
    soft = (image.density > SOFT_DENSITY[0]) & (image.density < SOFT_DENSITY[1])
    body, steps = thick.copy(), _steps(image, position)
    _keep_patient(_lying(body, position), _lying(soft, position), steps)
    _cut_off_board(_lying(body, position), _lying(soft, position), steps)
    if (dropped := _cc(thick & ~body, image)) >= 1:
        notes.append(f"{dropped:.0f} cc of the CT are taken for the couch or other separate parts, not for tissue.")
    body |= solid & _grown(body, size)  # the corners that the opening took off
    return filled(body)


def tissue_of(image: Image, outline: Mask, drawn: Mask, position: str, notes: list[str]) -> Mask:
    """Where the CT's density counts: in what is `drawn`, within the body's `outline`, and in tissue that both miss."""
    size, whole = _window(image), filled(outline)
    if (enclosed := _cc(whole & ~drawn & (image.density > LUNG_DENSITY), image)) >= 1:
        notes.append(f"The body's outline has holes, or is a rind. The {enclosed:.0f} cc within keep the CT's density.")
    kept = whole | drawn
    bare = np.reshape(~outline.any(axis=(1, 2)), (-1, 1, 1))  # slices that the outline skips, or stops short of
    # A slice that only grazes the body's end is faint and thin, and an outline is right to leave it out.
    cores = _opened((image.density > SOFT_DENSITY[0]) & ~kept, size)
    cores |= _opened((image.density > LUNG_DENSITY) & ~kept, [_cells(image.grid.spacing_mm[0]) + 2, *size[1:]])
    if not cores.any():
        return kept
    missed = outline_of(image, position, []) & ~kept
    thick = _opened(missed & (image.density > LUNG_DENSITY), size)
    parts = ndimage.label(thick)[0]
    thick &= np.isin(parts, np.unique(parts[cores]))
    if _drop_beneath(_lying(thick, position), _lying(whole, position), _steps(image, position)):
        notes.append("Something solid lies under the body's outline. It is taken for the couch, and counts as vacuum.")
    missed &= (bare & thick.any(axis=(1, 2), keepdims=True)) | filled(_grown(thick, size))
    if thick.any():
        notes.append(
            f"The body's outline leaves out {_cc(missed, image):.0f} cc that the CT shows as tissue. They keep the "
            "CT's density: check the outline."
        )
        kept |= missed
    return kept


def filled(mask: Mask) -> Mask:
    """With the holes in each slice filled."""
    whole = mask.copy()
    for z in np.flatnonzero(mask.any(axis=(1, 2))):
        spaces = ndimage.label(np.pad(~mask[z], 1, constant_values=True))[0]
        whole[z] = spaces[1:-1, 1:-1] != spaces[0, 0]
    return whole


def _keep_patient(mask: Mask, soft: Mask, steps: tuple[float, ...]) -> None:
    """Clear each part that is neither the trunk nor like a limb."""
    parts, count = ndimage.label(mask)
    if count < 2:
        return
    volumes, boxes = np.bincount(parts.ravel())[1:], ndimage.find_objects(parts)
    own = {n: parts[boxes[n]] == n + 1 for n in np.flatnonzero(volumes >= SMALLEST_PART * volumes.max())}
    fullest = {n: part[part.sum(axis=(1, 2)).argmax()] for n, part in own.items()}
    across = {
        n: 2 * ndimage.distance_transform_edt(np.pad(filled(p[None])[0], 1), steps).max() for n, p in fullest.items()
    }
    trunk = max((n for n in own if across[n] >= 0.6 * max(across.values())), key=lambda n: volumes[n])
    mask[:] = False
    for n, part in own.items():
        rows = boxes[n][1]
        limb = soft[boxes[n]][part].mean() >= SOFT_SHARE and across[n] >= LIMB_MM
        if (rows.start + rows.stop) / 2 > boxes[trunk][1].stop:  # beneath: only a limb of one who lies on a side
            limb &= across[n] >= max(1.5 * LIMB_MM, fullest[n].any(axis=0).sum() * steps[1] / 2)
        else:
            limb |= volumes[n] >= TWIN_PART * volumes[trunk] and across[n] >= across[trunk] / 2
        if limb or n == trunk:
            mask[boxes[n]] |= part


def _cut_off_board(mask: Mask, soft: Mask, steps: tuple[float, ...]) -> None:
    """Clear what the patient lies on, where it is not like tissue and is wider than the back that touches it."""
    rows = np.flatnonzero((mask & soft).sum(axis=(0, 2)) > SOFT_SHARE * mask.sum(axis=(0, 2)))
    if len(rows) * steps[0] >= LIMB_MM:
        board, back = mask[:, rows[-1] + 1 :], (mask & soft)[:, rows[-1]]
        if board.any(axis=(0, 2)).sum() * steps[0] >= THIN_MM and _wider(board, back, steps):
            board[:] = False


def _drop_beneath(mask: Mask, outline: Mask, steps: tuple[float, ...]) -> bool:
    """Clear a board under the outline. A back that the outline cuts off is no wider than the cut."""
    rows = np.flatnonzero(outline.any(axis=(0, 2)))
    if not len(rows) or not _wider(board := mask[:, rows[-1] + 1 :], outline[:, rows[-1]], steps):
        return False
    board[:] = False
    return True


def _wider(board: Mask, back: Mask, steps: tuple[float, ...]) -> bool:
    return bool((int(board.any(axis=(0, 1)).sum()) - int(back.any(axis=0).sum())) * steps[1] > THIN_MM)


def _lying(mask: Mask, position: str) -> Mask:
    """A view whose rows run toward the floor."""
    x, y, _ = POSITIONS[position][1]
    return mask[:, ::y] if y else mask.transpose(0, 2, 1)[:, ::x]


def _steps(image: Image, position: str) -> tuple[float, ...]:
    return image.grid.spacing_mm[1:] if POSITIONS[position][1][1] else image.grid.spacing_mm[:0:-1]


def _window(image: Image) -> list[int]:
    return [1, *map(_cells, image.grid.spacing_mm[1:])]


def _cells(step_mm: float) -> int:
    return 2 * max(1, round((THIN_MM / step_mm - 1) / 2)) + 1


def _cc(mask: Mask, image: Image) -> float:
    return int(np.count_nonzero(mask)) * image.grid.voxel_cc


def _opened(mask: Mask, size: list[int]) -> Mask:
    return _grown(~_grown(~mask, size), size)


def _grown(mask: Mask, size: list[int]) -> Mask:
    """By a box with these odd sides. Shifts are many times faster than SciPy's filters."""
    for axis, side in enumerate(size):
        before = np.moveaxis(mask, axis, 0)
        after = np.moveaxis(mask := mask.copy(), axis, 0)
        for step in range(1, side // 2 + 1):
            after[step:] |= before[:-step]
            after[:-step] |= before[step:]
    return mask
