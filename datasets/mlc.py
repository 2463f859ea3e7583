"""Multileaf collimators, with the limits of the machines that carry them. docs/delivery.md has the figures' sources."""

import math
import tomllib
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from bixel.datasets.errors import InputError, suggest
from bixel.datasets.grid import Floats
from bixel.datasets.text import read_text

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
    leaf_speed: float = 25.0  # mm/s
    gantry_speed: float = 6.0  # °/s
    dose_rate: float = 600.0  # MU/min


def _edges(*runs: tuple[float, int]) -> tuple[float, ...]:
    """From (width, count) pairs, outward from the axis."""
    half = np.cumsum([0, *(width for width, count in runs for _ in range(count))])
    return tuple(np.concatenate([-half[:0:-1], half]).astype(float).tolist())


BUILT_IN = {
    mlc.name: mlc
    for mlc in (
        Mlc("millennium-120", _edges((5, 20), (10, 10)), 0.015, 1.6),
        Mlc("hd-120", _edges((2.5, 16), (5, 14)), 0.012, 0.6),
        Mlc("agility", _edges((5, 40)), 0.004, 0.0, least_gap_mm=5, span_mm=200, overtravel_mm=150, leaf_speed=35),
    )
}
FOR_ARCS = "millennium-120"


def ideal(leaf_edges_mm: Floats) -> Mlc:
    """Leaves that let nothing through, and go anywhere."""
    return Mlc("ideal", tuple(leaf_edges_mm.tolist()), 0.0, 0.0, 0.0, math.inf, math.inf)


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))


def built_in_mlc(name: str) -> Mlc | None:
    spellings = {_plain(known): mlc for known, mlc in BUILT_IN.items()} | {"millennium": BUILT_IN[FOR_ARCS]}
    return spellings.get(_plain(name)) if "/" not in name else None


def recognised(leaf_edges_mm: Floats) -> Mlc | None:
    alike = (m for m in BUILT_IN.values() if len(m.leaf_edges_mm) == len(leaf_edges_mm))
    return next((mlc for mlc in alike if np.allclose(mlc.leaf_edges_mm, leaf_edges_mm, atol=0.1)), None)


def load_mlc(name_or_path: str) -> Mlc:
    """A built-in one, or a TOML file with the fields of `Mlc`; `like` names a built-in one to take the others from."""
    if mlc := built_in_mlc(name_or_path):
        return mlc
    path = Path(name_or_path)
    if not path.is_file():
        raise InputError(f"The MLC {name_or_path!r} is neither built in nor a file. {suggest(path.name, BUILT_IN)}")
    try:
        given = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"The MLC file {path} is not valid TOML: {error}.") from None
    keys = [field.name for field in fields(Mlc)]
    if unknown := sorted(set(given) - {*keys, "like"}):
        raise InputError(f"The MLC file {path} has an unknown key {unknown[0]!r}. {suggest(unknown[0], keys)}")
    if "like" in given and not built_in_mlc(str(given["like"])):
        raise InputError(
            f"{path}: like = {given['like']!r} is no built-in MLC. {suggest(str(given['like']), BUILT_IN)}"
        )
    base = built_in_mlc(str(given.pop("like", "")))
    values: dict[str, Any] = (vars(base) if base else {}) | {"name": path.stem} | given
    edges = values.get("leaf_edges_mm", ())
    listed = isinstance(edges, list | tuple) and 1 < len(edges) <= MOST_PAIRS + 1 and all(map(_is_number, edges))
    if not listed or np.diff(edges).min() < 0.5:
        raise InputError(f"{path} needs leaf_edges_mm: the boundaries of up to {MOST_PAIRS} leaf pairs, rising.")
    for key in keys[2:]:
        value, may_be_zero = values.get(key, 1e-3), key in keys[2:5] or key == "overtravel_mm"
        if not _is_number(value) or value < 0 or not (value or may_be_zero):
            raise InputError(f"{path}: {key} must be a number {'of 0 or more' if may_be_zero else 'above 0'}.")
    if values.get("transmission", 0) > 0.2:
        raise InputError(f"{path}: transmission is a share, so write 0.015 for 1.5%.")
    values.update(name=str(values["name"]), leaf_edges_mm=tuple(map(float, edges)))
    return Mlc(**values)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
