"""Segments and conformal fields as control points."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.datasets.linac.aperture import Aperture
from bixel.datasets.linac.field import LEAF_TRANSMISSION, Field
from bixel.datasets.linac.machines import checked_machine, nominal_energy_mv
from bixel.datasets.linac.treatment import TreatmentBeam
from bixel.datasets.store.beam import Beam
from bixel.pipeline.delivery.segments import MU_PER_FLUENCE, Sequenced


def treatments_of(
    beams: Sequence[Beam], fluence: Sequence[Floats], segments: Sequence[Sequenced] | None
) -> tuple[TreatmentBeam, ...] | None:
    """Without the beams that have no fluence. None for beamlets that were not sequenced."""
    if segments:
        pairs = enumerate(zip(beams, segments, strict=True), 1)
        return tuple(_stepped(number, beam, own) for number, (beam, own) in pairs if own.apertures)
    if not beams[0].conformal:
        return None
    fields = enumerate(zip(beams, fluence, strict=True), 1)
    return tuple(_field(n, Field.of(b.conformal), float(x[0])) for n, (b, x) in fields if b.conformal and x[0] > 0)


def machine_keys(machine: str, key: str) -> dict[str, Any]:
    """What a `TreatmentBeam` says of its machine."""
    keys: dict[str, Any] = {"machine": machine, "machine_key": key, "energy_mv": nominal_energy_mv(machine)}
    with suppress(InputError):  # a run folder outlives its machine file
        keys["sad_mm"] = checked_machine(machine, key).sad_mm
    return keys


def beam_keys(beam: Beam) -> dict[str, Any]:
    """What a `TreatmentBeam` takes from the beam that it delivers."""
    keys = {"couch": beam.couch, "collimator": beam.collimator, "isocentre_mm": beam.isocentre_mm}
    return keys | (machine_keys(beam.engine["machine"], beam.engine["machine_key"]) if beam.engine else {})


def _stepped(number: int, beam: Beam, delivered: Sequenced) -> TreatmentBeam:
    edges, apertures = delivered.leaf_edges_mm, delivered.apertures
    left, right = np.array([a.left_mm for a in apertures]), np.array([a.right_mm for a in apertures])
    is_open = left < right
    pairs = np.flatnonzero(is_open.any(axis=0))
    jaws = left[is_open].min(), right[is_open].max(), edges[pairs[0]], edges[pairs[-1] + 1]
    return TreatmentBeam.stepped(apertures, beam.gantry, jaws, number=number, leaf_edges_mm=edges, **beam_keys(beam))


def _field(number: int, field: Field, weight: float) -> TreatmentBeam:
    return TreatmentBeam.stepped(
        [Aperture(MU_PER_FLUENCE * weight, np.array(field.left_mm), np.array(field.right_mm))],
        field.gantry,
        field.jaws_mm,
        number=number,
        couch=field.couch,
        collimator=field.collimator,
        isocentre_mm=field.isocentre_mm,
        energy_mv=nominal_energy_mv(field.machine),
        sad_mm=field.sad_mm,
        leaf_edges_mm=field.leaf_edges_mm if field.left_mm else np.empty(0),
        wedge=(field.wedge_angle, field.wedge_orientation) if field.wedge_angle else None,
        machine=field.machine,
        machine_key=field.machine_key,
        mlc="conformal",
        transmission=LEAF_TRANSMISSION,
    )


def stand_ins(treatments: Sequence[TreatmentBeam]) -> tuple[list[Beam], Floats]:
    """The beams and the fluence of a plan that has only control points: one beam for each, with one weight."""
    beams = [
        Beam(
            f"treatment-{n}", float(t.gantry[0] % 360), t.couch, 0.0, 1, 0, 1.0, t.isocentre_mm, collimator=t.collimator
        )
        for n, t in enumerate(treatments)
    ]
    return beams, np.array([(t.monitor_units[-1] - t.monitor_units[0]) / MU_PER_FLUENCE for t in treatments])


def is_stand_in(beam: Beam) -> bool:
    return beam.key.startswith("treatment-")


def delivery_facts(beams: Sequence[Beam], treatments: Sequence[TreatmentBeam]) -> dict[str, Any]:
    """For the summary. A beam with no treatment has no segments."""
    units = [np.empty(0)] * len(beams)
    for place, one in enumerate(treatments):
        place = place if is_stand_in(beams[0]) else one.beam_number - 1
        units[place] = np.append(units[place], np.diff(one.monitor_units))
    facts: dict[str, Any] = {
        "segments": [int((own > 0).sum()) for own in units],
        "monitor_units": [float(own.sum()) for own in units],
        "mlc": ", ".join(dict.fromkeys(t.mlc for t in treatments)),
    }
    timed = treatments and all(t.seconds is not None for t in treatments)
    return facts | ({"seconds": sum(t.seconds or 0.0 for t in treatments)} if timed else {})
