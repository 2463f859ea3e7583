"""Fluence maps on Matplotlib axes, as seen from the source."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.datasets.linac.treatment import TreatmentBeam
from bixel.pipeline.delivery.fluence import Drawn
from bixel.pipeline.delivery.treatments import is_stand_in
from bixel.pipeline.report.fluence import TOP_PERCENTILE, pitch_of
from bixel.pipeline.result import Result
from bixel.pipeline.views.axes import Plans, SomeAxes, is_one, panels, plain, shown

MOST_MAPS = 100  # in a new figure
_CORNERS = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2


@dataclass(frozen=True)
class _Map:
    title: str
    values: Floats
    cells: Floats | None  # for each value, its four corners (u, v); None where they are not known


def plot_fluence(plans: Plans, beam: int | Iterable[int] | str = 0, *, ax: SomeAxes = None) -> Any:
    """Draw a beam's fluence in the isocentre plane. `beam` is its place in `result.beams`, a list of those, or "all".

    Beamlets show their ideal fluence, as bars if their positions are not known. A conformal field or a recalculated
    beam shows what passes its leaves, and an arc the sum of that over its gantry angles. For beams that Bixel computed,
    a fluence of 1 is 100 MU over the whole course. `plans` is as in `plot_dvh`.

    One beam of one plan takes and returns one Matplotlib axes. More take and return an array of them, plan by plan,
    and share a colour scale.
    """
    runs = shown(plans)
    asked = list(beam) if isinstance(beam, Iterable) and not isinstance(beam, str) else beam
    wanted = [(run, place) for run in runs for place in _places(run.result, asked)]
    if ax is None and len(wanted) > MOST_MAPS:
        raise InputError(f"That is {len(wanted)} maps, and a figure takes {MOST_MAPS}. List some, as beam=range(20).")
    maps = [_map_of(run.result, place) for run, place in wanted]
    values = np.concatenate([own.values for own in maps])
    lit = values[values > 0] if values.any() else np.ones(1)
    peak, top = float(lit.max()), float(np.percentile(lit, TOP_PERCENTILE, method="higher"))
    scale = Normalize(0, top)
    every = panels(ax, len(maps), (4.8, 4.0) if len(maps) == 1 else (2.9, 2.8), most_columns=5)
    corners = np.concatenate([np.empty((0, 2)), *(m.cells.reshape(-1, 2) for m in maps if m.cells is not None)])
    reach_mm, drawn = 1.04 * np.abs(corners).max(initial=5), dict[Axes, PolyCollection]()
    for axes, own, (run, _) in zip(every, maps, wanted, strict=True):
        axes.set_title(f"{plain(run.label)}\n{own.title}" if len(runs) > 1 else own.title, fontsize="medium")
        if own.cells is None:
            axes.stairs(own.values, np.arange(len(own.values) + 1) - 0.5, fill=True)
            axes.set(xlabel="Beamlet", ylabel="Fluence", ylim=(0, 1.05 * peak))
            continue
        drawn[axes] = PolyCollection(
            list(own.cells), array=own.values, cmap="magma", norm=scale, antialiased=False, lw=0
        )
        axes.add_collection(drawn[axes])
        axes.set(xlabel="u (mm)", ylabel="v (mm)", xlim=(-reach_mm, reach_mm), ylim=(-reach_mm, reach_mm))
        axes.set(aspect="equal", facecolor="black")
    if drawn:
        last, cells = drawn.popitem()
        last.figure.colorbar(
            cells, cax=last.inset_axes((1.04, 0, 0.05, 1)), label="Fluence", extend="max" if peak > top else "neither"
        )
    return every[0] if is_one(plans) and isinstance(asked, numbers.Integral) else np.array(every, dtype=object)


def _places(result: Result, beam: Any) -> list[int]:
    count = len(result.beams)
    places = (
        list(range(count)) if isinstance(beam, str) and beam == "all" else beam if isinstance(beam, list) else [beam]
    )
    if not places or not all(isinstance(place, numbers.Integral) and -count <= int(place) < count for place in places):
        raise InputError(f'There is no beam {beam!r}: the plan has {count}, counted from 0. Or ask for "all".')
    return [int(place) % count for place in places]


def _map_of(result: Result, place: int) -> _Map:
    beam, positions, treatments = result.beams[place], result.positions_mm[place], result.treatments or ()
    if is_stand_in(beam):
        return _through_leaves(treatments[place], beam.label)
    if beam.conformal:
        own = next((one for one in treatments if one.number == place + 1), None)
        return _through_leaves(own, beam.label) if own else _Map(beam.label, np.empty(0), np.empty((0, 4, 2)))
    if positions is None:
        return _Map(beam.label, result.fluence[place], None)
    sides = np.array([pitch_of(mm, beam.beamlet_mm) for mm in positions.T])
    return _Map(beam.label, result.fluence[place], positions[:, None] + _CORNERS * sides)


def _through_leaves(treatment: TreatmentBeam, title: str) -> _Map:
    if np.ptp(treatment.gantry):
        title = f"sum over the arc from {treatment.gantry[0] % 360:g}° to {treatment.gantry[-1] % 360:g}°"
    if not (drawn := Drawn.of(treatment)):
        return _Map(title, np.empty(0), np.empty((0, 4, 2)))
    nodes = np.stack(np.meshgrid(*drawn.edges), axis=-1)
    cells = np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, 1:], nodes[1:, :-1]], axis=2)
    return _Map(title, drawn.maps.sum(axis=0).ravel(), cells.reshape(-1, 4, 2))
