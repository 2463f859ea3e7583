"""Fluence maps: a pixel a beamlet, which the browser enlarges, so that hundreds of beams stay small and quick."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.store.beam import Beam
from bixel.pipeline.delivery.treatments import is_stand_in
from bixel.pipeline.report.markup import colour_bar, data_uri, render
from bixel.pipeline.report.palettes import FLUENCE, palette
from bixel.pipeline.report.styles import Shown

MAX_CELLS = 1000  # along one side of a map
MAX_BARS = 100
TOP_PERCENTILE = 99.5  # a few spikes would leave every other beamlet dark


@dataclass(frozen=True)
class Tile:
    beam: Beam
    peak: float
    picture: str = ""
    box: tuple[float, ...] = ()  # left, top, width and height in mm, with v upward
    bars: str = ""  # an SVG path in a square of side 100, where there is no picture


def fluence_maps(runs: Sequence[Shown]) -> str:
    result = runs[0].result
    if len(runs) > 1 or not result.beams or result.beams[0].conformal or is_stand_in(result.beams[0]):
        return ""
    weights = np.concatenate(result.fluence)
    lit = weights[weights > 0]
    top = float(np.percentile(lit, TOP_PERCENTILE, method="higher")) if len(lit) else 1.0
    colours = palette(FLUENCE)
    tiles = [
        _map(beam, fluence, positions, top, colours) or _bars(beam, fluence, float(weights.max(initial=top)))
        for beam, fluence, positions in zip(result.beams, result.fluence, result.positions_mm, strict=True)
    ]
    window: tuple[float, ...] = ()
    if boxes := [tile.box for tile in tiles if tile.box]:
        corners, sizes = np.array(boxes)[:, :2], np.array(boxes)[:, 2:]
        low, high = corners.min(axis=0), (corners + sizes).max(axis=0)
        side = 1.06 * (high - low).max()
        window = (*((low + high - side) / 2).tolist(), float(side), float(side))
    return render("fluence.html", runs, tiles=tiles, window=window, top=top, bar=colour_bar(colours))


def _map(beam: Beam, fluence: Floats, positions: Floats | None, top: float, colours: NDArray[np.uint8]) -> Tile | None:
    """None unless each beamlet has a cell of its own on a regular lattice."""
    if positions is None or len(positions) != len(fluence) or not len(fluence):
        return None
    page = positions * (1, -1)
    pitch = np.array([pitch_of(mm, beam.beamlet_mm) for mm in page.T])
    low = page.min(axis=0)
    columns, rows = np.rint((page - low) / pitch).astype(np.intp).T
    width, height = int(columns.max()) + 1, int(rows.max()) + 1
    if max(width, height) > MAX_CELLS or np.bincount(rows * width + columns).max() > 1:
        return None
    shades = np.zeros((height, width), dtype=np.uint8)
    shades[rows, columns] = np.rint(255 * (fluence / top).clip(0, 1))
    picture = Image.fromarray(shades)
    picture.putpalette(colours[:, :3].tobytes())
    box = (*(low - pitch / 2).tolist(), *(pitch * (width, height)).tolist())
    return Tile(beam, float(fluence.max()), data_uri(picture), box)


def pitch_of(mm: Floats, beamlet_mm: float | None) -> float:
    """The beamlet's width where the centres agree with it, or else their least distance."""
    gaps = np.diff(np.unique(mm.round(3)))
    if beamlet_mm and np.allclose(gaps, np.rint(gaps / beamlet_mm) * beamlet_mm, atol=0.01):
        return beamlet_mm
    return float(gaps.min()) if len(gaps) else 5.0


def _bars(beam: Beam, fluence: Floats, top: float) -> Tile:
    if not len(fluence):
        return Tile(beam, 0.0)
    count = min(len(fluence), MAX_BARS)
    heights = np.maximum.reduceat(fluence, np.arange(count) * len(fluence) // count) / top
    steps = "".join(f"V{100 - 96 * height:.0f}h{100 / count:.4g}" for height in heights.tolist())
    return Tile(beam, float(fluence.max()), bars=f"M0,100{steps}V100Z")
