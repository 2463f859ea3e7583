"""Colour scales, each of 256 RGBA colours from its lowest value to its highest."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Colours = NDArray[np.uint8]

DOSE = ("#3f4fd0", "#3d9bfd", "#1bd6c8", "#52f876", "#b4f536", "#f3c63a", "#fb8022", "#dd3d0a", "#b81d02")
SIGNED = ("#1447c8", "#3b8bea", "#a5d2f5", "#ffffff", "#fbc0a0", "#ee6a48", "#c4122c")
FLUENCE = ("#000004", "#2c115f", "#721f81", "#b73779", "#f1605d", "#feb078", "#fcfdbf")
# Highest first. A line in the wash's own colour would be lost in it.
ISODOSES = ("#ff8cff", "#ffffff", "#ffff3c", "#2f6bff", "#00ffff", "#a855f7")
RANK = ("#440154", "#3b528b", "#21918c", "#5ec962", "#fde725")


def palette(stops: Sequence[str]) -> Colours:
    """Even steps between the colours, all opaque."""
    given = np.array([[*bytes.fromhex(stop[1:]), 255] for stop in stops])
    places = np.linspace(0, len(stops) - 1, 256)
    return np.rint([np.interp(places, np.arange(len(stops)), own) for own in given.T]).T.astype(np.uint8, order="C")


def hex_of(colour: Colours) -> str:
    return f"#{colour[:3].tobytes().hex()}"


def on_dark(colour: str) -> str:
    """A paler colour, which inside a black casing stands out from a wash of its own hue."""
    return "#" + bytes(round(0.62 * part + 0.38 * 255) for part in bytes.fromhex(colour[1:])).hex()


@dataclass(frozen=True, eq=False)
class Wash:
    """The colours in which values from `low` to `high` lie over the CT."""

    colours: Colours
    low: float
    high: float

    @classmethod
    def of_dose(cls, top_gy: float) -> "Wash":
        colours = palette(DOSE)
        colours[:, 3] = np.interp(np.linspace(0, 1, 256), (0.03, 0.25), (0, 150))
        return cls(colours, 0.0, top_gy)

    @classmethod
    def signed(cls, span: float, fade: tuple[float, float], alpha: int) -> "Wash":
        """Blue below zero and red above. It comes in between the shares `fade` of the span."""
        colours = palette(SIGNED)
        colours[:, 3] = np.interp(np.abs(np.linspace(-1, 1, 256)), fade, (0, alpha))
        return cls(colours, -span, span)

    def shades(self, values: Any) -> NDArray[np.uint8]:
        """Places in `colours`."""
        return np.asarray(np.clip((values - self.low) * (255 / (self.high - self.low)) + 0.5, 0, 255), dtype=np.uint8)
