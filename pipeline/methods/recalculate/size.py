"""Limits on the work that an RT Plan may ask for. A small file can ask for any amount."""

from collections.abc import Sequence

import numpy as np

from bixel.datasets.errors import InputError
from bixel.datasets.linac.treatment import TreatmentBeam
from bixel.pipeline.delivery.fluence import STEP_DEGREES

MOST_BEAM_DEGREES = 720.0  # between the ends of one beam's arc
MOST_TURNS = 40
MOST_STANDS = 1000  # directions from which a gantry at rest gives dose
MOST_TRAVEL_M = 200.0
MOST_AREA_M2 = 1500.0  # 40 turns with the jaws at 400 × 400 mm have 1,100


def check_size(treatments: Sequence[TreatmentBeam]) -> None:
    turns = stands = travel_m = area_m2 = 0.0
    for one in treatments:
        if (span := float(np.ptp(one.gantry))) > MOST_BEAM_DEGREES:
            raise InputError(
                f"In beam {one.number} of the RT Plan the gantry goes round {span / 360:,.1f} times, and the limit is "
                f"{MOST_BEAM_DEGREES / 360:g}. Check its angles and their directions of rotation."
            )
        lit = np.diff(one.monitor_units) > 0
        turned = float(np.abs(np.diff(one.gantry))[lit].sum())
        own_stands = 0 if turned else len(np.unique(one.gantry[1:][lit]))
        edges = np.hstack([one.jaws_mm, one.left_mm, one.right_mm])
        area_mm2 = np.ptp(one.jaws_mm[:, :2]) * np.ptp(one.jaws_mm[:, 2:])
        turns += max(turned, span) / 360 if turned else 0
        stands += own_stands
        travel_m += np.abs(np.diff(edges, axis=0)).max(axis=1)[lit].sum() / 1000
        area_m2 += (own_stands or span / STEP_DEGREES) * area_mm2 / 1e6
    for amount, most, words in (
        (turns, MOST_TURNS, "turns of the gantry"),
        (stands, MOST_STANDS, "fixed gantry positions"),
        (travel_m, MOST_TRAVEL_M, "metres of leaf travel with the beam on"),
        (area_m2, MOST_AREA_M2, "m² of fields, over all its directions"),
    ):
        if amount > most:
            raise InputError(
                f"The RT Plan has {amount:,.0f} {words}, and the limit is {most:,g}. Check that the file is whole, or "
                "export its beams as several plans."
            )
