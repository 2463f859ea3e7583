"""From any fluence plan to few segments that a named MLC can make: direct aperture optimisation."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.datasets.linac.fluence_map import covered
from bixel.datasets.linac.mlc import Mlc, ideal, load_mlc
from bixel.datasets.store.beam import Beam, read_positions
from bixel.pipeline.delivery.segments import MU_PER_FLUENCE, can_sequence
from bixel.pipeline.delivery.treatments import beam_keys
from bixel.pipeline.delivery.windows import pairs_for
from bixel.pipeline.planning.leaves import MountedLeaves, leaf_beams, model_of_leaves, track_of
from bixel.pipeline.planning.planner import optimised
from bixel.pipeline.work.plan import Plan
from bixel.pipeline.work.run import Run
from bixel.solvers.leaves.descent import LeafDescent
from bixel.solvers.leaves.starts import needed_weight, segments_for
from bixel.solvers.state import State
from bixel.workers.engine.beamlets import edges_of, lattice_of
from bixel.workers.engine.planes import STEERING

SEGMENTS_A_BEAM = 15  # where the job sets no number
CELL_MM = 2.5
ROOM = 1.5  # the first weights are this many times `min_mu`, so that they can fall too
MOVING = 0.46  # of `max_seconds` is for the leaves' moves between segments, and the rest for the monitor units


def shaped(run: Run, plan: Plan) -> Plan:
    """The plan as it is, unless the job asks for what leaf sequencing cannot give."""
    table, beams = run.study.job.delivery, plan.beams.beams
    if not (table._shapes and table.sequence) or plan.treatments is not None or beams[0].conformal:
        return plan
    positions = [read_positions(plan.beams.store, beam) for beam in beams]
    if not can_sequence(beams, positions):
        if run.study.asked.delivery._shapes:
            run.progress.warn(
                "The beamlets' places are not known, so no segments are made, whatever [delivery] asks for."
            )
        return plan
    least = (table.min_mu or 0) * (table.fractions or 1) / MU_PER_FLUENCE * (1 + 1e-6)
    mlc = load_mlc(table._real_mlc) if table._real_mlc else None
    parts = enumerate(zip(beams, positions, plan.beams.split(plan.x), strict=True), 1)
    drawn = [
        _head(n, beam, p, x, mlc, least, 100 * (table.min_area_cm2 or 0)) for n, (beam, p, x) in parts if p is not None
    ]
    needs = np.array([needed_weight(fluence) for _, fluence in drawn])
    seconds, machine = table.max_seconds or math.inf, drawn[0][0].mlc
    most = (1 - MOVING) * seconds * machine.dose_rate / 60 * (table.fractions or 1) / MU_PER_FLUENCE
    if most < least:
        raise InputError("[delivery] max_seconds leaves no time for one segment of min_mu. Raise it.")
    needs *= min(1.0, most / (needs.sum() or 1.0))
    counts = _shared_out(needs, table.segments or SEGMENTS_A_BEAM * len(beams), ROOM * least)
    used = np.flatnonzero(counts).tolist()
    heads, travel_mm = [], MOVING * seconds * machine.leaf_speed / len(used)
    for n, share in zip(used, (needs[used] + 1e-30) / (needs[used] + 1e-30).sum(), strict=True):
        step_mm = travel_mm / max(1, counts[n] - 1) if table.max_seconds else None
        track = replace(drawn[n][0].track, states=int(counts[n]), step_mm=step_mm, most_in_all=share * most)
        heads.append(replace(drawn[n][0], track=track))
    x = np.concatenate([segments_for(head.track, drawn[n][1]) for head, n in zip(heads, used, strict=True)])
    run.progress.note(f"Shaping {counts.sum():.0f} segments, with {heads[0].mlc.name} leaves.")

    def framed(own: Plan) -> Plan:
        x = np.zeros(len(plan.x))
        for n, head, (track, variables) in zip(used, heads, descent.parts(own.x), strict=True):
            x[plan.beams.columns()[n]] = _on_beamlets(head, track.fluence(variables), beams[n], positions[n])
        facts = plan.facts | own.facts | {"aperture_iterations": own.solver["iterations"]}
        solver = own.solver if own.solver["reason"] == "time_limit" else plan.solver
        return replace(own, beams=plan.beams, x=x, history=plan.history, solver=solver, facts=facts, **kept)

    kept: dict[str, Any] = {key: getattr(plan, key) for key in ("memo", "memo_arrays", "warnings", "relaxation")}
    computed, descent = bool(beams[0].engine), LeafDescent(tuple(head.track for head in heads))
    blanks = [fluence_map for head in heads for fluence_map in head.blanks()] if computed else []
    matrix = leaf_beams(run, blanks, STEERING) if computed else run.beam_set([beams[n] for n in used])
    model = model_of_leaves(run, matrix, heads, framed, math.inf)
    return optimised(model, model.search_from(State(x), {}), False)


def _on_beamlets(head: MountedLeaves, fluence: Floats, beam: Beam, positions: Floats | None) -> Floats:
    """The mean over each beamlet of a fluence on the track's cells."""
    assert beam.beamlet_mm and positions is not None
    if not beam.engine:
        return fluence
    half, blank = beam.beamlet_mm / 2, head.blanks()[0]
    u, v = (
        covered(e, c - half, c + half) * np.diff(e) / beam.beamlet_mm
        for e, c in zip((blank.u_edges_mm, blank.v_edges_mm), positions.T, strict=True)
    )
    return np.asarray(((v @ fluence.reshape(v.shape[1], -1)) * u).sum(axis=1).clip(0))


def _head(
    number: int, beam: Beam, positions: Floats, x: Floats, mlc: Mlc | None, least: float, area_mm2: float
) -> tuple[MountedLeaves, Floats]:
    """With the ideal fluence on its pairs and cells."""
    assert beam.beamlet_mm
    numbers, corner = lattice_of(positions, beam.beamlet_mm)
    (u, v), fluence = edges_of(numbers, corner, beam.beamlet_mm), np.append(x, 0)[numbers]
    mlc = mlc or ideal(v)
    pairs = pairs_for(beam, v, mlc)
    edges = mlc.edges_of(pairs)
    track = track_of(mlc, pairs, u[0], u[-1], CELL_MM, 1, least_weight=least, least_area_mm2=area_mm2)
    keys, rows = {"number": number, **beam_keys(beam)}, covered(v, edges[:-1], edges[1:])
    if not beam.engine:  # the imported matrix is all that is known
        cells = np.flatnonzero(numbers >= 0)[np.argsort(numbers[numbers >= 0])]
        track = replace(track, first_mm=u[0], cell_mm=beam.beamlet_mm, columns=len(u) - 1, rows=rows, cells=cells)
    if area_mm2 > (track.last_mm - track.first_mm) * np.ptp(edges):
        raise InputError(f"[delivery] min_area_cm2 is more than the whole field at {beam.label}. Lower it.")
    own = track.edges_mm
    resampled = covered(edges, v[:-1], v[1:]).T @ fluence @ covered(own, u[:-1], u[1:])
    return MountedLeaves(track, mlc, pairs, np.array([float(beam.gantry)]), keys), resampled


def _shared_out(needs: Floats, segments: int, least: float) -> Floats:
    """Each further segment goes to the beam whose segments are the heaviest. None is to be lighter than `least`."""
    counts = np.zeros(len(needs))
    for _ in range(min(segments, 100 * len(needs))):
        gains = np.where((needs >= least * (counts + 1)) | (not counts.any()), needs / (counts + 0.5), 0)
        if counts.any() and not gains.any():
            break
        counts[gains.argmax()] += 1
    return counts
