"""Where the beams come from, drawn over the planes. Each beam or arc goes in the plane that it lies nearest to."""

from dataclasses import dataclass

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.linac.geometry import beam_axes
from bixel.pipeline.report.slices.planes import VIEWS, Box, View
from bixel.pipeline.result import Result

MOST_LABELS = 18  # in one plane
ARC_STEP = 4.0  # degrees


@dataclass(frozen=True, eq=False)
class Direction:
    label: str
    isocentre_mm: Floats  # (z, y, x)
    to_source: Floats  # unit rows (z, y, x): one for a beam, and many along an arc

    @property
    def view(self) -> View:
        return VIEWS[int(np.abs(self.to_source).mean(axis=0).round(6).argmin())]


@dataclass(frozen=True)
class Overlay:
    """SVG paths in a plane's mm."""

    em: float  # the height of its text
    axes: str
    lines: str
    heads: str
    labels: list[tuple[float, float, str]]


def directions_of(result: Result) -> list[Direction]:
    """Of the beams that are on. Imported matrices with no isocentre are left out: their angles may be mere labels."""
    if result.treatments:
        given = [(one.gantry, one.couch, one.isocentre_mm) for one in result.treatments]
    else:
        lit = (beam for beam, fluence in zip(result.beams, result.fluence, strict=True) if fluence.any())
        given = [(np.array([beam.gantry]), beam.couch, beam.isocentre_mm) for beam in lit]
    found = []
    for number, (gantry, couch, isocentre) in enumerate(given, 1):
        if isocentre is None:
            continue
        angles, label = gantry[:1], f"{gantry[0] % 360:.4g}°" + f" c{couch:.3g}°" * bool(couch)
        if sweep := float(np.ptp(gantry)):
            angles = np.linspace(gantry.min(), gantry.max(), 2 + int(min(sweep, 360) / ARC_STEP))
            angles, label = angles[:: -1 if gantry[-1] < gantry[0] else 1], f"Arc {number}"
        travel = np.array([beam_axes(angle, couch, result.case.position)[2] for angle in angles])
        found.append(Direction(label, np.array(isocentre[::-1]), -travel[:, ::-1]))
    return found


def overlay_of(directions: list[Direction], view: View, box: Box) -> Overlay:
    em, low = box[3] / 34, np.array(box[:2])
    high = low + box[2:]
    centres = dict.fromkeys(tuple(view.on_page(one.isocentre_mm).round(1).tolist()) for one in directions)
    lines = [f"M{x - em / 2:.1f} {y}h{em:.1f}M{x} {y - em / 2:.1f}v{em:.1f}" for x, y in centres]
    # Beams that differ only across the plane, as those of several couch positions do, are drawn once.
    alike: dict[tuple[float, ...], tuple[str, Floats, Floats]] = {}
    for one in (one for one in directions if one.view == view):
        centre, ways = view.on_page(one.isocentre_mm), view.on_page(one.to_source)
        ways /= np.linalg.norm(ways, axis=1, keepdims=True).clip(1e-9)
        alike.setdefault((*centre.round(), *ways.round(2).ravel()), (one.label, centre, ways))
    arcs = [own for own in alike.values() if len(own[2]) > 1]
    axes, heads, labels = [], [], []
    for label, centre, (way,) in (own for own in alike.values() if len(own[2]) == 1):
        edge = np.where(way > 0, high - 1.9 * em, low + 1.9 * em)
        reach = max(4 * em, float(((edge - centre)[way != 0] / way[way != 0]).min()))
        tail = centre + (reach - em * (0.7 + 0.2 * len(label) * abs(way[0]))) * way
        axes.append(_path([tail, centre]))
        heads.append(_head(tail - em * way, -way, em))
        labels.append((centre + reach * way, label))
    for place, (label, centre, ways) in enumerate(arcs):
        outer = max(4 * em, float(min(*(centre - low), *(high - centre))) - 1.5 * em)
        points = centre + (outer - place * min(0.8 * em, 0.5 * outer / len(arcs))) * ways
        lines.append(_path(points))
        at = 1 + int((len(points) - 2) * (0.12 + 0.6 * place / len(arcs)))
        for end in (at, len(points) - 1):
            heads.append(_head(points[end], points[end] - points[end - 1], 0.8 * em))
        labels.append((points[at] + (centre - points[at]) * min(0.5, 2.4 * em / outer), label))
    placed = [(round(float(x), 1), round(float(y), 1), text) for (x, y), text in labels]
    return Overlay(round(em, 1), "".join(axes), "".join(lines), "".join(heads), placed * (len(placed) <= MOST_LABELS))


def _path(points: Floats | list[Floats]) -> str:
    return "M" + " ".join(f"{x:.1f} {y:.1f}" for x, y in points)


def _head(tip: Floats, way: Floats, length: float) -> str:
    back = -length * way / max(float(np.linalg.norm(way)), 1e-9)
    side = 0.4 * np.array([back[1], -back[0]])
    return _path([tip, tip + back + side, tip + back - side]) + "Z"
