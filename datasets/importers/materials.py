"""What the structures mean for the density: where the patient ends, and what a bolus, a couch or an override adds."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bixel.datasets.anatomy.bolus import Bolus, added_by
from bixel.datasets.anatomy.grid import Grid, Image, Indices, Singles
from bixel.datasets.anatomy.shape import resampled
from bixel.datasets.errors import InputError
from bixel.datasets.importers.dicom.raster import Shares
from bixel.datasets.importers.names import TARGET_KINDS, free_name
from bixel.datasets.importers.outline import BODY_SHARE, SOLID_DENSITY, Mask, filled, named_body, outline_of, tissue_of

BOLUS_NAME = re.compile(r"bolus|superflab", re.IGNORECASE)
NOT_BOLUS_NAME = re.compile(r"[PCGI]TV|body|extern|(\b|_)(no|w/?o|without|minus)[\W_]*bolus", re.IGNORECASE)
SUPPORT_NAME = re.compile(r"[\W\d_]*(couch|table|tisch)", re.IGNORECASE)
FULL_DENSITY = 0.9  # a bolus that was scanned with the patient has more


@dataclass(frozen=True)
class Role:
    name: str
    kind: str  # as DICOM's RT ROI Interpreted Type
    density: float | None = None  # what the planner put in place of the CT's
    number: int | None = None  # its ROI Number


def settle_density(
    image: Image,
    position: str,
    roles: list[Role],
    shares_of: Callable[[str], Shares],
    structures: dict[str, Indices],
    grid: Grid,
    notes: list[str],
) -> tuple[dict[str, Indices], list[Bolus]]:
    """Change the image to what is there during treatment, with every bolus on.

    Returns a derived body on `grid`, where none is drawn, and the boluses. `shares_of` gives a structure on the
    image's grid.
    """
    bodies = _bodies(roles, structures, image, grid)
    if len(bodies) > 1:
        notes.append(f"More than one structure has the type EXTERNAL. {', '.join(map(repr, bodies))} count together.")
    outline, drawn, patient = np.zeros((3, *image.grid.shape), dtype=bool)
    materials = []
    # Larger structures come first, so that the density given to one within them stands.
    for role in sorted(roles, key=lambda role: -len(structures[role.name])):
        shares = shares_of(role.name)
        drawn[shares.box] |= shares.values > 0
        if not _is_bolus(role):
            patient[shares.box] |= shares.values > 0
        if role.name in bodies:
            outline[shares.box] |= shares.values > 0
        if role.density is not None or _is_bolus(role) or _is_support(role):
            materials.append((role, shares))
    body = tissue_of(image, outline, drawn, position, notes) if bodies else None
    solid = (image.density > SOLID_DENSITY) & outline.any(axis=(1, 2))[:, None, None]
    derived = {}
    if body is None or np.count_nonzero(outline & solid) < BODY_SHARE * np.count_nonzero(body & solid):
        name = free_name("Body", set(structures))
        notes.append(f"No structure outlines the whole body. {name!r} is derived from the CT: check it in the report.")
        found = outline_of(image, position, notes)
        if not found.any():
            raise InputError(
                "The CT shows nothing but air. Check the density table, and that the CT is in HU (in DICOM, its "
                "Rescale Intercept)."
            )
        patient |= found
        body = found | drawn if body is None else body
        derived[name] = resampled(np.flatnonzero(found & body), image.grid, grid)[0]
    if any(_is_bolus(role) or _is_support(role) for role, _ in materials):
        # One that is drawn into the patient displaces no tissue.
        outside = ~ndimage.minimum_filter(
            outline_of(image, position, []) & (filled(outline) if bodies else True), (1, 3, 3)
        )
    worn = []
    for role, shares in materials:
        share = shares.values.clip(max=1)
        if _is_support(role) or (_is_bolus(role) and role.density is None):
            share = share * outside[shares.box]
        if not _is_bolus(role):
            _fill(role, share, image.density[shares.box], notes)
        elif share.size:
            worn.append((role, Shares(shares.box, share)))
    image.density[~body] = 0  # the scanner's couch is not there during treatment
    return derived, _put_on(image, worn, patient | filled(outline), notes) if worn else []


def _put_on(image: Image, worn: list[tuple[Role, Shares]], patient: Mask, notes: list[str]) -> list[Bolus]:
    """Add the boluses to the image. What the CT shows of one, outside the `patient`, comes and goes with it."""
    bare = image.density.copy()
    for _, shares in worn:
        bare[shares.box][(shares.values > 0) & ~patient[shares.box]] = 0
    boluses = []
    for role, shares in worn:
        density = np.where(shares.values > 0, image.density[shares.box], bare[shares.box])
        _fill(role, shares.values, density, notes)
        added = Image(image.grid.part(shares.box), density - bare[shares.box])
        boluses.append(Bolus(role.name, role.number, added, role.kind != "BOLUS" and role.density is not None))
        notes.append(f"Plans are made with the bolus {role.name!r} in every beam. An RT Plan says which beams have it.")
    image.density[...] = (bare + added_by(boluses, image.grid)).clip(min=0)
    return boluses


def _fill(role: Role, share: Singles, density: Singles, notes: list[str]) -> None:
    if role.density is not None:
        density += share * (role.density - density)
        return
    mean = float(np.average(density, weights=share)) if share.any() else 1.0
    if _is_support(role):
        notes.append(f"The support {role.name!r} has no density of its own, and keeps the CT's, {mean:.2f} on average.")
    elif mean < FULL_DENSITY:
        np.maximum(density, (density + share).clip(max=1), out=density)
        notes.append(f"The bolus {role.name!r} has no density of its own, and counts as water.")
    else:
        notes.append(f"The bolus {role.name!r} has no density of its own, and keeps the CT's.")


def _is_bolus(role: Role) -> bool:
    named = BOLUS_NAME.search(role.name) and not NOT_BOLUS_NAME.search(role.name)
    return role.kind == "BOLUS" or bool(named and role.kind not in ("EXTERNAL", *TARGET_KINDS))


def _is_support(role: Role) -> bool:
    return role.kind in ("SUPPORT", "FIXATION") or bool(role.kind != "EXTERNAL" and SUPPORT_NAME.match(role.name))


def _bodies(roles: list[Role], structures: dict[str, Indices], image: Image, grid: Grid) -> list[str]:
    if typed := [role.name for role in roles if role.kind == "EXTERNAL"]:
        return typed
    body = named_body(image, structures, grid)
    return [body] if body else []
