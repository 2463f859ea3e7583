"""An earlier run's plan as the start of a solve: its fluence on this job's beamlets, or its leaves on its arcs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.datasets.linac.fluence_map import covered
from bixel.datasets.linac.treatment import TreatmentBeam
from bixel.datasets.store.beam import Beam, read_positions
from bixel.pipeline.delivery.segments import MU_PER_FLUENCE, on_lattice
from bixel.pipeline.result import Result
from bixel.workers.engine.beamlets import edges_of, lattice_of
from bixel.workers.resident import BeamSet

if TYPE_CHECKING:
    from bixel.pipeline.planning.leaves import MountedLeaves
    from bixel.pipeline.work.plan import Plan
    from bixel.pipeline.work.run import Run

NEW_ARC = 0.05  # of the others' weight: with none, its leaves would have no gradient

Fluence = tuple[Beam, Floats | None, Floats]  # with the beamlets' positions


@dataclass(frozen=True, eq=False)
class Start:
    beams: tuple[Fluence, ...]
    treatments: tuple[TreatmentBeam, ...]
    scale: float  # from its prescription to the job's


def start_of(folder: str, output: str | None, prescription: Mapping[str, float]) -> Start:
    if output and Path(folder).is_relative_to(output):
        raise InputError("start_from lies in the job's own output, where the run would replace it. Choose another.")
    try:
        earlier = Result.open(folder)
    except InputError as error:
        raise InputError(f"start_from needs the folder of a run that has a plan. {error}") from None
    now, before = (max(doses.values(), default=0) for doses in (prescription, earlier.summary.get("prescription", {})))
    beams = tuple(zip(earlier.beams, earlier.positions_mm, earlier.fluence, strict=True))
    return Start(beams, earlier.treatments or (), now / before if now and before else 1.0)


def starting_fluence(run: "Run", beams: BeamSet) -> Floats | None:
    """None if the job has no start, or it has none of these beams. A beam that it lacks starts closed."""
    if (start := run.study.start) is None:
        return None
    left, parts = list(start.beams), list[Floats | None]()
    for beam in beams.beams:
        place = next((n for n, (old, *_) in enumerate(left) if _alike(_place(old), _place(beam))), None)
        parts.append(None if place is None else _mapped(left.pop(place), beam, read_positions(beams.store, beam)))
    if not _told(run, sum(part is not None for part in parts), len(parts), "beams"):
        return None
    pairs = zip(beams.beams, parts, strict=True)
    return start.scale * np.concatenate([np.zeros(beam.beamlets) if part is None else part for beam, part in pairs])


def resumed_fluence(earlier: "Plan", beams: BeamSet) -> Floats:
    """A checkpoint's fluence on these beamlets, which are the same beams' but may lie elsewhere."""
    known = [read_positions(beams.store, beam) for beam in earlier.beams.beams]
    parts = zip(earlier.beams.beams, known, earlier.beams.split(earlier.x), strict=True)
    found = (
        _mapped(old, beam, read_positions(beams.store, beam)) for old, beam in zip(parts, beams.beams, strict=True)
    )
    return np.concatenate([np.zeros(b.beamlets) if x is None else x for b, x in zip(beams.beams, found, strict=True)])


def starting_leaves(run: "Run", heads: Sequence["MountedLeaves"], usual: Floats) -> Floats | None:
    """As `starting_fluence`, for arcs."""
    if (start := run.study.start) is None:
        return None
    leaves, found = leaves_like(start.treatments, start.scale, heads, usual)
    _told(run, found, len(heads), "arcs")
    return leaves


def leaves_like(
    arcs: Sequence[TreatmentBeam], scale: float, heads: Sequence["MountedLeaves"], usual: Floats
) -> tuple[Floats | None, int]:
    """Within the machine's limits; and how many of the arcs were found. Another starts faintly, with its `usual`
    leaves."""
    left, found = list(arcs), dict[int, tuple[Floats, Floats, Floats]]()
    for number, head in enumerate(heads):
        # Arcs may differ in nothing but their isocentres.
        same = [old for old in left if _same_arc(old, head)]
        apart = [np.linalg.norm(np.subtract(old.isocentre_mm or 0, head.keys["isocentre_mm"])) for old in same]
        if same:
            left.remove(old := same[int(np.argmin(apart))])
            weights = scale * np.diff(old.monitor_units) / MU_PER_FLUENCE
            found[number] = old.left_mm[:, head.pairs], old.right_mm[:, head.pairs], weights
    if not found:
        return None, 0
    faint, parts = NEW_ARC * np.mean([weights.mean() for *_, weights in found.values()]), []
    for number, (head, x) in enumerate(
        zip(heads, np.split(usual, np.cumsum([h.track.size for h in heads])[:-1]), strict=True)
    ):
        own = found.get(number) or (*head.track.unpacked(x)[:2], np.full(head.track.weights, faint))
        parts.append(head.track.possible(head.track.packed(*own)))
    return np.concatenate(parts), len(found)


def _told(run: "Run", found: int, wanted: int, what: str) -> bool:
    if not found:
        run.progress.warn(f"start_from is ignored: that plan has none of this job's {what}.")
    elif found < wanted:
        run.progress.warn(f"The plan in start_from has only {found} of this job's {wanted} {what}.")
    else:
        run.progress.note(f"Starting from the plan in {run.study.job.start_from}.")
    return bool(found)


def _place(beam: Beam) -> list[float]:
    return [beam.gantry, beam.couch, beam.collimator, beam.couch_z / 1000]  # so that no shift is a whole turn


def _alike(first: Sequence[float], second: Sequence[float]) -> bool:
    return len(first) == len(second) and bool(np.abs((np.subtract(first, second) + 180) % 360 - 180).max() < 1e-4)


def _same_arc(old: TreatmentBeam, head: "MountedLeaves") -> bool:
    angles = [*head.gantry, head.keys["couch"], head.keys["collimator"]]
    leaves = np.array_equal(old.leaf_edges_mm, head.mlc.leaf_edges_mm)
    return leaves and _alike([*old.gantry, old.couch, old.collimator], angles)


def _mapped(earlier: Fluence, beam: Beam, positions: Floats | None) -> Floats | None:
    """Each beamlet gets the mean of the earlier fluence over its area. None where the two cannot be compared."""
    old, known, x = earlier
    if bool(old.engine) != bool(beam.engine):  # an imported matrix has a unit of fluence of its own
        return None
    if known is None or positions is None or not (old.beamlet_mm and beam.beamlet_mm):
        return x if old.key == beam.key else None
    if not (on_lattice(known, old.beamlet_mm) and on_lattice(positions, beam.beamlet_mm)):
        return x if old.key == beam.key else None
    numbers, corner = lattice_of(known, old.beamlet_mm)
    half, edges = beam.beamlet_mm / 2, edges_of(numbers, corner, old.beamlet_mm)
    u, v = (covered(own, centres - half, centres + half) for own, centres in zip(edges, positions.T, strict=True))
    return np.asarray(((v @ np.append(x, 0)[numbers]) * u).sum(axis=1) * (old.beamlet_mm / beam.beamlet_mm) ** 2)
