"""What the structures mean for the density: where the patient ends, and what a bolus, a couch or an override adds."""

import re

import numpy as np
from scipy import ndimage

from bixel.datasets.errors import InputError
from bixel.datasets.grid import Grid, Image, Indices, Singles
from bixel.datasets.importers.dicom.raster import shares_of
from bixel.datasets.importers.dicom.slabs import Slabs
from bixel.datasets.importers.dicom.structure_set import TARGET_KINDS, Region
from bixel.datasets.importers.names import free_name
from bixel.datasets.importers.outline import BODY_SHARE, SOLID_DENSITY, filled, named_body, outline_of, tissue_of
from bixel.datasets.shape import resampled

BOLUS_NAME = re.compile(r"bolus|superflab", re.IGNORECASE)
NOT_BOLUS_NAME = re.compile(r"[PCGI]TV|body|extern|(\b|_)(no|w/?o|without|minus)[\W_]*bolus", re.IGNORECASE)
SUPPORT_NAME = re.compile(r"[\W\d_]*(couch|table|tisch)", re.IGNORECASE)
FULL_DENSITY = 0.9  # a bolus that was scanned with the patient has more


def settle_density(
    image: Image,
    position: str,
    regions: list[Region],
    slabs: dict[str, Slabs],
    structures: dict[str, Indices],
    grid: Grid,
    notes: list[str],
) -> dict[str, Indices]:
    """Change the image to what is there during treatment. Returns a derived body on `grid`, where none is drawn."""
    bodies = _bodies(regions, structures, image, grid)
    if len(bodies) > 1:
        notes.append(f"More than one structure has the type EXTERNAL. {', '.join(map(repr, bodies))} count together.")
    outline, drawn = np.zeros((2, *image.grid.shape), dtype=bool)
    materials = []
    # Larger structures come first, so that the density given to one within them stands.
    for region in sorted(regions, key=lambda region: -len(structures[region.name])):
        shares = shares_of(slabs[region.name], image.grid)
        drawn[shares.box] |= shares.values > 0
        if region.name in bodies:
            outline[shares.box] |= shares.values > 0
        if region.density is not None or _is_bolus(region) or _is_support(region):
            materials.append((region, shares))
    body = tissue_of(image, outline, drawn, position, notes) if bodies else None
    solid = (image.density > SOLID_DENSITY) & outline.any(axis=(1, 2))[:, None, None]
    derived = {}
    if body is None or np.count_nonzero(outline & solid) < BODY_SHARE * np.count_nonzero(body & solid):
        name = free_name("Body", set(structures))
        notes.append(f"No structure outlines the whole body. {name!r} is derived from the CT: check it in the report.")
        found = outline_of(image, position, notes)
        if not found.any():
            raise InputError("The CT shows nothing but air. Check its Rescale Intercept, and the density table.")
        body = found | drawn if body is None else body
        derived[name] = resampled(np.flatnonzero(found & body), image.grid, grid)[0]
    if any(_is_bolus(region) or _is_support(region) for region, _ in materials):
        # One that is drawn into the patient displaces no tissue.
        outside = ~ndimage.minimum_filter(
            outline_of(image, position, []) & (filled(outline) if bodies else True), (1, 3, 3)
        )
    for region, shares in materials:
        share = shares.values.clip(max=1)
        if _is_support(region) or (_is_bolus(region) and region.density is None):
            share = share * outside[shares.box]
        _fill(region, share, image.density[shares.box], notes)
    image.density[~body] = 0  # the scanner's couch is not there during treatment
    return derived


def _fill(region: Region, share: Singles, density: Singles, notes: list[str]) -> None:
    if region.density is not None:
        density += share * (region.density - density)
        return
    mean = float(np.average(density, weights=share)) if share.any() else 1.0
    if _is_support(region):
        notes.append(
            f"The support {region.name!r} has no density of its own, and keeps the CT's, {mean:.2f} on average."
        )
    elif mean < FULL_DENSITY:
        np.maximum(density, (density + share).clip(max=1), out=density)
        notes.append(f"The bolus {region.name!r} has no density of its own. It counts as water, for every beam.")
    else:
        notes.append(f"The bolus {region.name!r} has no density of its own, and keeps the CT's.")


def _is_bolus(region: Region) -> bool:
    named = BOLUS_NAME.search(region.name) and not NOT_BOLUS_NAME.search(region.name)
    return region.kind == "BOLUS" or bool(named and region.kind not in ("EXTERNAL", *TARGET_KINDS))


def _is_support(region: Region) -> bool:
    return region.kind in ("SUPPORT", "FIXATION") or bool(region.kind != "EXTERNAL" and SUPPORT_NAME.match(region.name))


def _bodies(regions: list[Region], structures: dict[str, Indices], image: Image, grid: Grid) -> list[str]:
    if typed := [region.name for region in regions if region.kind == "EXTERNAL"]:
        return typed
    body = named_body(image, structures, grid)
    return [body] if body else []
