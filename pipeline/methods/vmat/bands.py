"""Where each arc's jaws stand along the leaves, for targets that are wider than a bank's span.

Between jaws that are further apart than the span, the two banks can meet only in the middle, and so hardly modulate.
Each arc therefore takes a band of the field, and the arcs share the targets among them.
"""

from collections.abc import Sequence

import numpy as np

from bixel.datasets.anatomy.grid import Floats

STEP_MM = 10.0
LEAST_SEEN = 1 / 3  # of the directions from which open jaws would show a point: with fewer, the bands are widened
UNSEEN = 0.005  # of the points, which may have fewer


def bands_of(places: Sequence[Floats], span_mm: float, margin_mm: float) -> list[tuple[float, float]]:
    """`places` are, for each arc, directions × points: where a point lies along the leaves, or NaN if out of sight."""
    in_sight = sum(np.isfinite(own).sum(axis=0) for own in places)
    ends = [(np.nanmin(own) - margin_mm, np.nanmax(own) + margin_mm) for own in places]
    for width in np.arange(span_mm, max(high - low for low, high in ends), STEP_MM):
        starts = [_starts(low, high, width) for low, high in ends]
        options = [_seen(own, first, width) for own, first in zip(places, starts, strict=True)]
        chosen = _shared_out(options)
        seen = sum(own[place] for own, place in zip(options, chosen, strict=True))
        if np.mean(seen < LEAST_SEEN * in_sight) <= UNSEEN:
            return [(own[place], own[place] + width) for own, place in zip(starts, chosen, strict=True)]
    return [(-np.inf, np.inf)] * len(places)


def _starts(low: float, high: float, width: float) -> Floats:
    spare = high - low - width
    return np.linspace(low, low + spare, int(spare // STEP_MM) + 2) if spare > 0 else np.array([low + spare / 2])


def _seen(places: Floats, starts: Floats, width: float) -> Floats:
    """Bands × points: from how many directions."""
    return np.array([((start <= places) & (places <= start + width)).sum(axis=0) for start in starts])


def _shared_out(options: list[Floats]) -> list[int]:
    """Each arc in turn takes the band that adds most. A direction counts for less, the more a point has already."""
    chosen, taken = [0] * len(options), np.zeros((len(options), options[0].shape[1]))
    for arc in [*range(len(options))] * 3:
        chosen[arc] = int(np.log1p(taken.sum(axis=0) - taken[arc] + options[arc]).sum(axis=1).argmax())
        taken[arc] = options[arc][chosen[arc]]
    return chosen
