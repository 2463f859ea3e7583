"""Multileaf collimators, with the limits of the machines that carry them. docs/delivery.md has the figures' sources."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError, suggest
from bixel.datasets.tables.toml_tables import Document, NonNegative, Number, Positive, read_file

MOST_PAIRS = 400


@dataclass(frozen=True)
class Mlc:
    """Lengths are in the isocentre plane."""

    name: str
    leaf_edges_mm: tuple[float, ...]
    transmission: float = 0.015
    leaf_gap_mm: float = 1.5  # dosimetric: rounded tips let through as much as an opening wider by this
    least_gap_mm: float = 0.5  # between the tips of a pair that moves
    span_mm: float = 150.0  # between the leaves of one bank
    overtravel_mm: float = 200.0  # past the axis
    x_jaw_overtravel_mm: float = 20.0  # likewise, of the jaws along the leaves
    y_jaw_overtravel_mm: float = 100.0  # and across them
    leaf_speed: float = 25.0  # mm/s
    gantry_speed: float = 6.0  # °/s
    dose_rate: float = 600.0  # MU/min

    def edges_of(self, pairs: slice) -> Floats:
        return np.array(self.leaf_edges_mm[pairs.start : pairs.stop + 1])

    def open_pairs(self, low_mm: float, high_mm: float) -> slice:
        """The leaf pairs that the jaws leave open, when they come as near to a field as they can."""
        edges, over = np.array(self.leaf_edges_mm), self.y_jaw_overtravel_mm
        first = int(np.clip(np.searchsorted(edges, min(low_mm, over) + 1e-6) - 1, 0, len(edges) - 2))
        return slice(first, int(np.clip(np.searchsorted(edges, max(high_mm, -over) - 1e-6), first + 1, len(edges) - 1)))

    def whole_bank(self, tips_mm: Floats, pairs: slice) -> Floats:
        """From control points × open `pairs`. Those under the jaws follow the nearest, and so keep every limit."""
        return np.pad(tips_mm, ((0, 0), (pairs.start, len(self.leaf_edges_mm) - 1 - pairs.stop)), mode="edge")

    def jaws_around(self, low_mm: float, high_mm: float) -> tuple[float, float]:
        """X1 and X2, as near to a field as they can come."""
        return min(low_mm, self.x_jaw_overtravel_mm), max(high_mm, -self.x_jaw_overtravel_mm)


def _edges(*runs: tuple[float, int]) -> tuple[float, ...]:
    """From (width, count) pairs, outward from the axis."""
    half = np.cumsum([0, *(width for width, count in runs for _ in range(count))])
    return tuple(np.concatenate([-half[:0:-1], half]).astype(float).tolist())


BUILT_IN = {
    mlc.name: mlc
    for mlc in (
        Mlc("millennium-120", _edges((5, 20), (10, 10)), 0.015, 1.6),
        Mlc("hd-120", _edges((2.5, 16), (5, 14)), 0.012, 0.6),
        Mlc(
            "agility",
            _edges((5, 40)),
            0.004,
            0.0,
            least_gap_mm=5,
            span_mm=200,
            overtravel_mm=150,
            x_jaw_overtravel_mm=120,
            y_jaw_overtravel_mm=200,
            leaf_speed=35,
        ),
    )
}
USUAL_MLC, IDEAL = "millennium-120", "ideal"


def ideal(leaf_edges_mm: Floats) -> Mlc:
    """Leaves that let nothing through, and go anywhere."""
    return Mlc(IDEAL, tuple(leaf_edges_mm.tolist()), 0.0, 0.0, 0.0, math.inf, math.inf, math.inf, math.inf)


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))


def built_in_mlc(name: str) -> Mlc | None:
    spellings = {_plain(known): mlc for known, mlc in BUILT_IN.items()} | {"millennium": BUILT_IN[USUAL_MLC]}
    spellings[IDEAL] = ideal(np.array(_edges((5, 40))))
    return spellings.get(_plain(name)) if "/" not in name else None


def recognised(leaf_edges_mm: Floats) -> Mlc | None:
    alike = (m for m in BUILT_IN.values() if len(m.leaf_edges_mm) == len(leaf_edges_mm))
    return next((mlc for mlc in alike if np.allclose(mlc.leaf_edges_mm, leaf_edges_mm, atol=0.1)), None)


_Gap = Annotated[NonNegative, Field(le=50)]
_Rate = Annotated[Number, Field(ge=0.01)]


class _MlcFile(Document):
    _subject: ClassVar[str] = "The MLC"

    like: str | None = None
    name: Annotated[str, Field(coerce_numbers_to_str=True)] | None = None
    leaf_edges_mm: tuple[Annotated[Number, Field(ge=-1000, le=1000)], ...] | None = None
    transmission: NonNegative | None = None
    leaf_gap_mm: _Gap | None = None
    least_gap_mm: _Gap | None = None
    span_mm: Positive | None = None
    overtravel_mm: NonNegative | None = None
    x_jaw_overtravel_mm: NonNegative | None = None
    y_jaw_overtravel_mm: NonNegative | None = None
    leaf_speed: _Rate | None = None
    gantry_speed: _Rate | None = None
    dose_rate: _Rate | None = None

    @field_validator("like")
    @classmethod
    def _built_in(cls, like: str) -> str:
        if not (mlc := built_in_mlc(like)):
            raise ValueError(f"= {like!r} is no built-in MLC. {suggest(like, BUILT_IN)}")
        return mlc.name

    @field_validator("leaf_edges_mm")
    @classmethod
    def _rising(cls, edges: tuple[float, ...]) -> tuple[float, ...]:
        if not 1 < len(edges) <= MOST_PAIRS + 1 or np.diff(edges).min() < 0.5:
            raise ValueError(f"must be the boundaries of up to {MOST_PAIRS} leaf pairs, rising by 0.5 or more")
        return edges

    @field_validator("transmission")
    @classmethod
    def _a_share(cls, transmission: float) -> float:
        if transmission > 0.2:
            raise ValueError("is a share, so write 0.015 for 1.5%")
        return transmission

    @model_validator(mode="after")
    def _has_leaves(self) -> Self:
        if not (self.like or self.leaf_edges_mm):
            raise ValueError("needs leaf_edges_mm, the boundaries of its leaf pairs, or `like`, a built-in MLC")
        return self


def load_mlc(name_or_path: str) -> Mlc:
    """A built-in one, or a TOML file with the fields of `Mlc`; `like` names a built-in one to take the others from."""
    if mlc := built_in_mlc(name_or_path):
        return mlc
    path = Path(name_or_path)
    if not path.is_file():
        raise InputError(f"The MLC {name_or_path!r} is neither built in nor a file. {suggest(path.name, BUILT_IN)}")
    given = read_file(_MlcFile, path).model_dump(exclude_none=True)
    base = built_in_mlc(given.pop("like", "")) or Mlc("", ())
    given.setdefault("name", path.stem)
    return replace(base, **given)
