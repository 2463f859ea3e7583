"""Patients made by code."""

from collections.abc import Callable

from bixel.datasets.anatomy.patient import GridSpacing, Patient
from bixel.datasets.errors import InputError, suggest
from bixel.datasets.phantoms.brain import metastases
from bixel.datasets.phantoms.breast import breast
from bixel.datasets.phantoms.c_shape import c_shape
from bixel.datasets.phantoms.cylinder import u_cylinder
from bixel.datasets.phantoms.head_neck import head_neck
from bixel.datasets.phantoms.lung import lung
from bixel.datasets.phantoms.nasopharynx import nasopharynx
from bixel.datasets.phantoms.prostate import prostate
from bixel.datasets.phantoms.tmi import marrow, tmi

_MAKERS: dict[str, tuple[Callable[[GridSpacing], Patient], str]] = {
    "breast": (breast, "A left breast, with the heart, the lungs and the other breast"),
    "c-shape": (c_shape, "A C-shaped target around a core in a slab of water, after AAPM TG-119"),
    "cylinder": (u_cylinder, "A U-shaped target around a small organ in a cylinder of water, after Koch (2008)"),
    "head-neck": (head_neck, "A left tonsil tumour and both sides of the neck at two dose levels, with bone and air"),
    "lung": (lung, "A tumour of 20 mm in the middle of a lung"),
    "marrow": (marrow, "Total marrow irradiation with a body, and a target that touches lungs, cord and kidneys"),
    "metastases": (metastases, "Three brain metastases of 6 to 16 mm, for radiosurgery"),
    "nasopharynx": (nasopharynx, "Two slices of a nasopharynx with 51 beams, after Ólafsson and Wright (2006)"),
    "prostate": (prostate, "A prostate between bladder and rectum, after Ketabchi, Moosaei and Xiao (2013)"),
    "tmi": (tmi, "Total marrow irradiation of an adult from pelvis to head; tmi:0.25 is the same, four times coarser"),
}
PHANTOMS = {name: description for name, (_, description) in _MAKERS.items()}
SMALLEST_SCALE = 0.1


def make_phantom(name: str, grid_mm: GridSpacing = None) -> Patient:
    """A phantom, NAME or tmi:SCALE, drawn directly on the grid asked for, or on its own default grid."""
    name, scaled, scale = name.partition(":")
    if name not in _MAKERS:
        raise InputError(f"There is no phantom {name!r}. {suggest(name, _MAKERS)}")
    if not scaled:
        make, _ = _MAKERS[name]
        return make(grid_mm)
    if name != "tmi":
        raise InputError(f"The phantom {name!r} takes no scale. Write phantom:{name}, and set grid_mm for its voxels.")
    return tmi(grid_mm, _scale(scale))


def _scale(text: str) -> float:
    try:
        if SMALLEST_SCALE <= (scale := float(text)) <= 1:
            return scale
    except ValueError:
        pass
    raise InputError(
        f"The phantom's scale must be a number from {SMALLEST_SCALE} to 1, not {text!r}. Write phantom:tmi:0.25 or so."
    )
