"""A beam's jaws and leaves at each of its control points (DICOM PS3.3, C.8.8.14)."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from pydicom import Dataset

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.datasets.linac.mlc import MOST_PAIRS

OPEN_MM = 200.0  # with no jaws behind them, leaves leak this far from the axis
FARTHEST_MM = 1100.0
Device = tuple[str, int]  # its type, and which of that type it is
Warn = Callable[[str], None]


@dataclass(frozen=True)
class Opening:
    """In axes whose X is the leaves' way, which lie `turn` degrees from the collimator's."""

    jaws_mm: Floats
    leaf_edges_mm: Floats
    left_mm: Floats
    right_mm: Floats
    turn: float
    layers: int


def word(dataset: Dataset, keyword: str) -> str:
    return str(dataset.get(keyword) or "").strip().upper()


def numbers(dataset: Dataset, keyword: str) -> Floats:
    """Empty where the attribute is absent or has no value."""
    given = dataset.get(keyword)
    try:
        values = np.array([] if given is None or given == "" else given, dtype=np.float64).ravel()
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise InputError(f"its {keyword} is not a number")
    return values


def number(dataset: Dataset, keyword: str) -> float | None:
    return float(values[0]) if len(values := numbers(dataset, keyword)) else None


def opening_of(beam: Dataset, points: Sequence[Dataset], usual_edges_mm: Sequence[float], warn: Warn) -> Opening:
    """`usual_edges_mm` serve where the beam gives no leaf boundaries."""
    defined, positions = dict(_devices(beam, "BeamLimitingDeviceSequence")), _positions(points)
    for kind, _ in defined.keys() - positions.keys():
        warn(f"the collimator {kind} has no positions, and counts as drawn back")
    if unknown := [kind for kind, _ in positions if kind not in ("X", "Y") and kind[:4] not in ("MLCX", "MLCY")]:
        raise InputError(f"it has a collimator of the unknown type {unknown[0]!r}")
    layers = [device for device in positions if device[0].startswith("MLC")]
    if len(ways := {kind[3] for kind, _ in layers}) > 1:
        raise InputError("it has crossed MLCs, an MLCX and an MLCY, which Bixel cannot model")
    turned = ways == {"Y"}
    x, y = (_jaws(positions, axis) for axis in ("YX" if turned else "XY"))
    edges, left, right = np.empty(0), np.empty((len(points), 0)), np.empty((len(points), 0))
    if layers:
        banks = [(_edges(defined.get(own), positions[own], usual_edges_mm), positions[own]) for own in layers]
        edges, left, right = _stacked(banks)
        reach = max(OPEN_MM, np.abs(left).max(), np.abs(right).max())
        x = np.tile([-reach, reach], (len(points), 1)) if x is None else x
        y = np.tile(edges[[0, -1]], (len(points), 1)) if y is None else y
    if x is None or y is None:
        raise InputError("neither jaws nor leaves bound its field on all sides")
    if turned:  # the new X is the collimator's Y, and the new Y its −X
        y, edges, left, right = -y[:, ::-1], -edges[::-1], left[:, ::-1], right[:, ::-1]
    return Opening(np.hstack([x, y]), edges, left, right, 90.0 * turned, len(layers))


def _devices(holder: Dataset, keyword: str) -> Iterator[tuple[Device, Dataset]]:
    seen = Counter[str]()
    for item in holder.get(keyword) or ():
        kind = word(item, "RTBeamLimitingDeviceType").removeprefix("ASYM")
        seen[kind] += 1
        yield (kind, seen[kind]), item


def _positions(points: Sequence[Dataset]) -> dict[Device, Floats]:
    """Control points × positions. A device that a control point does not name stays where it was."""
    rows: dict[Device, list[Floats]] = {}
    for place, point in enumerate(points):
        items = _devices(point, "BeamLimitingDevicePositionSequence")
        given = {device: mm for device, item in items if len(mm := numbers(item, "LeafJawPositions"))}
        for device in dict.fromkeys([*rows, *given]):
            own = rows.setdefault(device, [])
            if len(own) < place:
                raise InputError(f"its first control point lacks the positions of {device[0]}")
            own.append(given[device] if device in given else own[-1])
            if len(own[-1]) != len(own[0]) or len(own[0]) % 2 or np.abs(own[-1]).max() > FARTHEST_MM:
                raise InputError(f"control point {place} has too few, too many or impossible positions of {device[0]}")
    return {device: np.array(own) for device, own in rows.items()}


def _jaws(positions: dict[Device, Floats], axis: str) -> Floats | None:
    if not (pairs := [mm for (kind, _), mm in positions.items() if kind == axis]):
        return None
    if any(mm.shape[1] != 2 or (mm[:, 0] > mm[:, 1] + 1).any() for mm in pairs):
        raise InputError(f"its {axis} jaws are not one pair, with {axis}1 before {axis}2")
    return np.stack([np.max(pairs, axis=0)[:, 0], np.min(pairs, axis=0)[:, 1]], axis=1)


def _edges(device: Dataset | None, tips: Floats, usual_mm: Sequence[float]) -> Floats:
    edges, pairs = numbers(device or Dataset(), "LeafPositionBoundaries"), tips.shape[1] // 2
    if not len(edges) and len(edges := np.array(usual_mm)) != pairs + 1:
        raise InputError(f"it gives no leaf boundaries. Name an MLC of {pairs} pairs under [delivery]")
    if len(edges) != pairs + 1 or pairs > 5 * MOST_PAIRS:
        raise InputError(f"it has {len(edges)} leaf boundaries for {pairs} pairs of leaves")
    if np.diff(edges).min() < 0.01 or np.abs(edges).max() > FARTHEST_MM:
        raise InputError("its leaf boundaries do not rise, or lie far outside any field")
    return edges


def _stacked(layers: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Floats, Floats]:
    """What all layers leave open, as one."""
    edges = np.unique(np.concatenate([own for own, _ in layers]))
    edges = edges[(edges >= max(own[0] for own, _ in layers)) & (edges <= min(own[-1] for own, _ in layers))]
    if len(edges) < 2:
        raise InputError("the layers of its MLC do not lie over each other")
    middles = (edges[1:] + edges[:-1]) / 2
    tips = np.array([mm.reshape(len(mm), 2, -1)[..., np.searchsorted(own, middles) - 1] for own, mm in layers])
    left, right = tips[:, :, 0].max(axis=0), tips[:, :, 1].min(axis=0)
    return edges, np.minimum(left, (left + right) / 2), np.maximum(right, (left + right) / 2)
