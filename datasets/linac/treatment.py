"""One beam as a machine is told it: control points, between which leaves, jaws and gantry move evenly."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.linac.aperture import Aperture
from bixel.datasets.linac.mlc import Mlc

_ARRAYS = ("monitor_units", "gantry", "jaws_mm", "leaf_edges_mm", "left_mm", "right_mm")
# In place of an MLC's name, in a beam that was read: one of several layers, and one whose leakage the file gave.
LAYERED, EXPORTED = "layered", "as exported"


class StatedDose(NamedTuple):
    """What a plan says that one of its beams gives to a point."""

    beam: int | None  # its number in the plan; None where only the sum over the beams is meant
    point_mm: tuple[float, ...]
    gy_per_mu: float
    share: float  # of the plan's Beam Dose


class BolusReference(NamedTuple):
    """How a plan names a bolus."""

    number: int | None  # its ROI Number
    labels: tuple[str, ...]  # of which one may be its structure's name


@dataclass(frozen=True, eq=False, kw_only=True)
class TreatmentBeam:
    """Lengths are in the isocentre plane, along the collimator's IEC X and Y. Leaves travel along X."""

    number: int
    monitor_units: Floats  # given up to each control point, over the whole course
    gantry: Floats  # at each control point; it does not wrap around, so a clockwise arc's only rises
    jaws_mm: Floats  # control points × (X1, X2, Y1, Y2)
    leaf_edges_mm: Floats  # empty where the jaws alone shape the field
    left_mm: Floats  # control points × leaf pairs
    right_mm: Floats
    of_beam: int | None = None  # where a plan's beam is delivered in several parts: that beam's number
    couch: float = 0.0
    collimator: float = 0.0
    isocentre_mm: tuple[float, ...] | None = None
    energy_mv: float | None = None
    fluence_mode: str = ""  # such as FFF, where it is not the standard one
    sad_mm: float | None = None
    wedge: tuple[float, float] | None = None  # its nominal angle, and its orientation in the collimator
    wedge_factor: float | None = None  # what it lets through on the axis, if not as much as Bixel's own
    machine: str | None = None  # the engine's, if it has one for this beam
    machine_key: str | None = None
    mlc: str = "ideal"  # empty where it is yet to be recognised
    transmission: float = 0.0
    leaf_gap_mm: float = 0.0
    dose_rate: float | None = None  # MU/min
    seconds: float | None = None  # the least time in which a fraction's beam can be delivered
    boluses: tuple[str, ...] | None = None  # those of the case's that it passes through; None for all
    linac: str = ""  # the treatment machine's name in the plan that it was read from
    stated: tuple[StatedDose, ...] = ()

    @property
    def beam_number(self) -> int:
        """Among the plan's beams, counted from 1."""
        return self.of_beam or self.number

    @property
    def moves(self) -> bool:
        """Whether anything moves while the beam is on."""
        steps = [np.diff(a, axis=0) for a in (self.gantry, self.jaws_mm, self.left_mm, self.right_mm)]
        return any(step[np.diff(self.monitor_units) > 0].any() for step in steps)

    def through(self, mlc: Mlc, fractions: int) -> Self:
        """With that MLC's leakage, and the time that its machine needs."""
        tips = np.hstack([self.left_mm, self.right_mm])
        needs = (
            np.abs(np.diff(self.gantry)) / mlc.gantry_speed,
            np.diff(self.monitor_units) / fractions / mlc.dose_rate * 60,
            np.abs(np.diff(tips, axis=0)).max(axis=1, initial=0) / mlc.leaf_speed,
        )
        own = replace(self, mlc=mlc.name, transmission=mlc.transmission, leaf_gap_mm=mlc.leaf_gap_mm)
        return replace(own, dose_rate=mlc.dose_rate, seconds=float(np.max(needs, axis=0).sum()))

    @classmethod
    def stepped(cls, apertures: Sequence[Aperture], gantry: float, jaws_mm: Sequence[float], **rest: Any) -> Self:
        """Two control points for each aperture: the meterset rises between them, and stands while the leaves move."""
        shot = np.cumsum([0, *(aperture.monitor_units for aperture in apertures)])
        return cls(
            monitor_units=np.repeat(shot, 2)[1:-1],
            gantry=np.full(2 * len(apertures), float(gantry)),
            jaws_mm=np.tile(np.asarray(jaws_mm, dtype=np.float64), (2 * len(apertures), 1)),
            left_mm=np.repeat([aperture.left_mm for aperture in apertures], 2, axis=0),
            right_mm=np.repeat([aperture.right_mm for aperture in apertures], 2, axis=0),
            **rest,
        )

    @classmethod
    def of(cls, attributes: Mapping[str, Any], arrays: Mapping[str, Floats]) -> Self:
        plain: dict[str, Any] = {key: tuple(v) if isinstance(v, list) else v for key, v in attributes.items()}
        plain.update(arrays)
        plain["stated"] = tuple(StatedDose(beam, tuple(mm), *rest) for beam, mm, *rest in plain.get("stated", ()))
        return cls(**plain)

    @property
    def attributes(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name not in _ARRAYS}

    @property
    def arrays(self) -> dict[str, Floats]:
        return {name: getattr(self, name) for name in _ARRAYS}


@dataclass(frozen=True, kw_only=True)
class Course:
    """A finished plan, as an RT Plan or a run folder gives it."""

    treatments: tuple[TreatmentBeam, ...]
    positions: tuple[str, ...]  # the patient's, for each; empty where it is not known
    fractions: int | None  # with None, the MU are those of one
    doses: tuple[tuple[str, float], ...] = ()  # prescribed, in Gy, each to a name that may be a structure's
    boluses: tuple[tuple[BolusReference, ...], ...] | None = None  # for each; None for all that a case has
    frame: str = ""  # of reference
    structure_sets: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def beams_named(numbers: Iterable[int]) -> str:
    listed = [str(number) for number in numbers]
    more = f" and {len(listed) - 12} more" * (len(listed) > 12)
    return f"Beam{'s' * (len(listed) > 1)} {', '.join(listed[:12])}{more}"


def packed(treatments: Sequence[TreatmentBeam]) -> tuple[list[Any], Floats]:
    """JSON values, and one array with all their numbers in the order of the listed shapes."""
    listed = [[one.attributes, {name: array.shape for name, array in one.arrays.items()}] for one in treatments]
    return listed, np.concatenate([[], *(array.ravel() for one in treatments for array in one.arrays.values())])


def unpacked(listed: Sequence[Any], numbers: Floats) -> tuple[TreatmentBeam, ...]:
    sizes = [math.prod(shape) for _, shapes in listed for shape in shapes.values()]
    pieces = iter(np.split(numbers, np.cumsum(sizes, dtype=np.int64)))
    return tuple(
        TreatmentBeam.of(facts, {name: next(pieces).reshape(shape) for name, shape in shapes.items()})
        for facts, shapes in listed
    )
