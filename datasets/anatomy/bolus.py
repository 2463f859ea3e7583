"""A bolus: matter that lies on the patient for some beams, and not for others."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Grid, Image, Singles, average_onto


@dataclass(frozen=True, eq=False)
class Bolus:
    name: str  # its structure's
    number: int | None  # its ROI Number, where it came from a structure set
    added: Image  # what it alone adds to the bare patient's density, in a box around it
    # It has a density, and is a bolus by its name alone. Planning systems count such a structure for every beam.
    is_override: bool = False


def added_by(boluses: Sequence[Bolus], grid: Grid) -> Singles:
    """The density that they add together. Where two overlap, it is that of the one that changes more."""
    total = np.zeros(grid.shape, dtype=np.float32)
    for bolus in boluses:
        own = average_onto(bolus.added.density, bolus.added.grid, grid)
        np.copyto(total, own, where=np.abs(own) > np.abs(total))
    return total


def packed(boluses: Sequence[Bolus]) -> tuple[list[dict[str, Any]], Singles]:
    """For a store: what each is and where it lies, and all their densities end to end."""
    listed = [
        {"name": one.name, "number": one.number, "is_override": one.is_override, "grid": asdict(one.added.grid)}
        for one in boluses
    ]
    return listed, np.concatenate([np.empty(0, dtype=np.float32), *(one.added.density.ravel() for one in boluses)])


def unpacked(listed: Sequence[Mapping[str, Any]], densities: Singles) -> tuple[Bolus, ...]:
    grids = [Grid.of(**entry["grid"]) for entry in listed]
    pieces = np.split(densities, np.cumsum([grid.size for grid in grids])[:-1])
    return tuple(
        Bolus(entry["name"], entry["number"], Image(grid, piece.reshape(grid.shape)), entry["is_override"])
        for entry, grid, piece in zip(listed, grids, pieces, strict=True)
    )
