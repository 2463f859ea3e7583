"""One beam of an RT Plan, as control points (DICOM PS3.3, C.8.8.14). Errors say what is wrong with "it"."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
from pydicom import Dataset

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.datasets.importers.dicom.limiting import Opening, Warn, number, numbers, opening_of, word
from bixel.datasets.linac.treatment import LAYERED, BolusReference, TreatmentBeam

STILL = 0.01  # degrees or mm: a smaller change is rounding
SMALL_TURN, SMALL_TILT = 30.0, 3.0
TABLE_PLAY_MM = 0.5
STEEPEST_WEDGE = 60.0
ENHANCED_DEVICES = 0x300800A1  # a tag that older dictionaries lack
_REFUSED = {
    "a block": ("NumberOfBlocks", "BlockSequence"),
    "an applicator or a cone": ("ApplicatorSequence",),
}
# Types of compensator that only record the fluence which the leaves make: the standard's, and Eclipse's.
_FLUENCE_MAPS = ("DYNAMIC", "OPTIMAL", "ACTUAL", "TOTAL_ACTUAL")
_TILTS = {
    "table top pitch": "TableTopPitchAngle",
    "table top roll": "TableTopRollAngle",
    "gantry pitch": "GantryPitchAngle",
}


def treatments_of(
    beam: Dataset, monitor_units: float, own: bool, usual_edges_mm: Sequence[float], warn: Warn
) -> Iterator[TreatmentBeam]:
    """One for each stretch with the same couch, collimator, isocentre, energy and wedge. `own`: Bixel wrote it."""
    _check_kind(beam, warn)
    points = _points(beam)
    shares = _shares(beam, points, warn)
    lit = np.diff(shares) > 0
    for name, keyword in _TILTS.items():
        tilt = float(np.abs(_signed(_carried(points, keyword, 0.0))).max())
        if tilt > SMALL_TILT:
            raise InputError(f"it has a {name} of {tilt:g}°, which Bixel cannot model")
        if tilt > STILL:
            warn(f"the {name} of {tilt:g}° is not modelled, and counts as 0°")
    opening, gantry = opening_of(beam, points, usual_edges_mm, warn), _gantry(beam, points, lit, warn)
    _check_compensators(beam, opening)
    # The isocentre is given in the patient, so an eccentric turn of the table top is a turn of the couch.
    couch = sum(_angles(points, keyword) for keyword in ("PatientSupportAngle", "TableTopEccentricAngle"))
    settings = {
        "couch": _signed(np.asarray(couch)),
        "collimator": _angles(points, "BeamLimitingDeviceAngle"),
        "isocentre": _carried(points, "IsocenterPosition", np.nan, 3),
        "energy": _carried(points, "NominalBeamEnergy", 0.0),
        "wedge": _wedges_in(beam, points),
    }
    for name, values in settings.items():
        steps = np.diff(values, axis=0)[lit]
        if (np.abs(_signed(steps) if name in ("couch", "collimator") else steps) > STILL).any():
            raise InputError(f"its {name} changes while the beam is on, which Bixel cannot model")
    if not np.ptp(np.nan_to_num(settings["isocentre"]), axis=0).any():
        _check_table(points)
    states = np.nan_to_num(np.hstack(list(settings.values()))).round(2)
    mode = next(iter(beam.get("PrimaryFluenceModeSequence") or ()), Dataset())
    for _, stretch in groupby(np.flatnonzero(lit).tolist(), lambda place: states[place].tolist()):
        places = list(stretch)
        span, (couch_at, collimator, isocentre, energy, wedge) = (
            slice(places[0], places[-1] + 2),
            (values[places[0]].tolist() for values in settings.values()),
        )
        treatment = TreatmentBeam(
            number=int(beam.BeamNumber),
            monitor_units=monitor_units * (shares[span] - shares[places[0]]),
            gantry=gantry[span],
            jaws_mm=opening.jaws_mm[span],
            leaf_edges_mm=opening.leaf_edges_mm,
            left_mm=opening.left_mm[span],
            right_mm=opening.right_mm[span],
            couch=round(couch_at[0], 6) + 0.0,
            collimator=round(collimator[0] + opening.turn, 6) % 360,
            isocentre_mm=None if np.isnan(isocentre[0]) else tuple(isocentre),
            energy_mv=energy[0] or None,
            fluence_mode=word(mode, "FluenceModeID") or "NON_STANDARD"
            if word(mode, "FluenceMode")[:3] == "NON"
            else "",
            sad_mm=number(beam, "SourceAxisDistance") or None,
            mlc=LAYERED if opening.layers > 1 else "",
            linac=str(beam.get("TreatmentMachineName") or "").strip(),
            dose_rate=max(float(_carried(points[span], "DoseRateSet", 0.0, anywhere=True).max()), 0) or None,
        )
        keys = _wedge(beam.WedgeSequence[int(wedge[0]) - 1], opening.turn, own, warn) if wedge[0] else {}
        yield replace(treatment, **keys)


def _check_kind(beam: Dataset, warn: Warn) -> None:
    if (kind := word(beam, "RadiationType")) not in ("PHOTON", ""):
        raise InputError(f"it is a beam of {kind.lower()}s, and Bixel has only photons")
    if (unit := word(beam, "PrimaryDosimeterUnit")) not in ("MU", ""):
        raise InputError(f"its meterset is in {unit.lower()}s, as in helical or cobalt therapy, and not in MU")
    for name, keywords in _REFUSED.items():
        if any(beam.get(keyword) for keyword in keywords):
            raise InputError(f"it has {name}, which Bixel cannot model")
    if ENHANCED_DEVICES in beam and not beam.get("BeamLimitingDeviceSequence"):
        raise InputError("it has only Enhanced RT Beam Limiting Devices, which Bixel cannot read")
    if not kind:
        warn("no radiation type is given, so it is taken for photons")
    if beam.get("GeneralAccessorySequence"):
        warn("an accessory, such as a tray, is not modelled")


def _check_compensators(beam: Dataset, opening: Opening) -> None:
    listed = beam.get("CompensatorSequence") or ()
    maps = [one for one in listed if word(one, "CompensatorType") in _FLUENCE_MAPS]
    if len(maps) < max(len(listed), number(beam, "NumberOfCompensators") or 0):
        raise InputError("it has a compensator, which Bixel cannot model")
    if maps and not np.ptp(np.hstack([opening.jaws_mm, opening.left_mm, opening.right_mm]), axis=0).any():
        raise InputError(
            "it has a fluence map as a compensator, and no leaf motions that make it. Calculate them first"
        )


def boluses_of(beam: Dataset) -> tuple[BolusReference, ...]:
    """Those that it counts and does not describe have no number and no label."""
    found = []
    for one in beam.get("ReferencedBolusSequence") or ():
        roi = number(one, "ReferencedROINumber")
        labels = (str(one.get(keyword) or "").strip() for keyword in ("BolusDescription", "BolusID"))
        found.append(BolusReference(None if roi is None else int(roi), tuple(dict.fromkeys(filter(None, labels)))))
    if (number(beam, "NumberOfBoli") or 0) > len(found):
        found.append(BolusReference(None, ()))
    return tuple(found)


def _check_table(points: Sequence[Dataset]) -> None:
    """Of a beam with one isocentre, which then does not say where in the patient the table's travel takes it."""
    for way in ("Vertical", "Longitudinal", "Lateral"):
        given = [mm for point in points if (mm := number(point, f"TableTop{way}Position")) is not None]
        if given and max(given) - min(given) > TABLE_PLAY_MM:
            raise InputError(f"its table top makes a {way.lower()} move, which Bixel cannot model")


def _points(beam: Dataset) -> list[Dataset]:
    points = list(beam.get("ControlPointSequence") or ())
    if not points or len(points) < (number(beam, "NumberOfControlPoints") or 0):
        raise InputError("some of its control points are missing. Export the plan again")
    indices = [number(point, "ControlPointIndex") for point in points]
    if None not in indices:
        points = [points[place] for place in np.argsort(np.array(indices), kind="stable")]
    return points


def _shares(beam: Dataset, points: list[Dataset], warn: Warn) -> Floats:
    """Of the beam's meterset, up to each control point. A lone control point gets a second."""
    given = [number(point, "CumulativeMetersetWeight") for point in points]
    if len(points) <= 2 and not any(given[1:]):
        points.extend([Dataset()] * (2 - len(points)))
        return np.array([0.0, 1.0])
    weights = _carried(points, "CumulativeMetersetWeight", 0.0, anywhere=True)[:, 0]
    final = number(beam, "FinalCumulativeMetersetWeight") or weights[-1]
    if final <= 0 or weights[0] < 0 or np.diff(weights).min() < -1e-5 * final or weights[0] == weights[-1]:
        raise InputError("its cumulative meterset weights do not rise")
    if abs(weights[-1] / final - 1) > 0.01:
        raise InputError(f"its meterset weights end at {weights[-1]:g}, and not at its final weight, {final:g}")
    if weights[0] > 1e-3 * final:
        warn(f"the meterset weights do not start at 0, so the first {weights[0] / final:.1%} of the MU are left out")
    return np.asarray(np.maximum.accumulate(weights) / final)


def _carried(points: Sequence[Dataset], keyword: str, absent: float, size: int = 1, anywhere: bool = False) -> Floats:
    """Control points × values, each kept until it changes. Unless `anywhere`, they must begin in the first."""
    rows: list[Floats] = []
    for place, point in enumerate(points):
        values = numbers(point, keyword)
        late = place and not anywhere and not len(numbers(points[0], keyword)) and (values != absent).any()
        if len(values) not in (0, size) or late or np.abs(values).max(initial=0) > 1e6:
            raise InputError(f"its {keyword} is malformed, or missing in the first control point")
        rows.append(values if len(values) else rows[-1] if rows else np.full(size, absent))
    return np.array(rows)


def _signed(degrees: Floats) -> Floats:
    return np.asarray(180 - (180 - degrees) % 360)


def _angles(points: Sequence[Dataset], keyword: str) -> Floats:
    return _carried(points, keyword, 0.0) % 360


def _gantry(beam: Dataset, points: Sequence[Dataset], lit: Any, warn: Warn) -> Floats:
    """Angles that do not wrap around. A direction of rotation holds from its control point on."""
    angles = _carried(points, "GantryAngle", np.nan)[:, 0]
    if np.isnan(angles[0]):
        raise InputError("it has no gantry angle")
    turns, way = [], ""
    for point, change, on in zip(points, np.diff(angles), lit, strict=False):
        way = word(point, "GantryRotationDirection") or way
        sign, short = {"CW": 1, "CC": -1, "CCW": -1}.get(way, 0), float(_signed(change))
        turn = sign * (sign * change % 360) if sign else short
        if abs(short) <= STILL:
            # By the standard, equal angles with a direction are a whole turn. Between many control points, planning
            # systems mean a pause by them.
            whole = sign and len(points) == 2 and (abs(change) > 180 or word(beam, "BeamType") != "STATIC")
            turn = 360.0 * sign if whole else 0.0
            if sign and len(points) == 2:
                taken = "a whole" if whole else "no"
                warn(f"the gantry turns {way} between equal angles, which is taken for {taken} turn")
        elif not sign and on and abs(short) > SMALL_TURN:
            raise InputError(f"its gantry turns by {abs(short):g}° or the other way round, and no direction is given")
        elif not sign or (len(points) > 3 and abs(turn) > 360 - SMALL_TURN):
            turn = short
            if on:
                warn("the gantry's angles do not agree with its direction of rotation, so it takes the short way")
        turns.append(turn)
    return np.asarray(angles[0] % 360 + np.cumsum([0, *turns]))


def _wedges_in(beam: Dataset, points: Sequence[Dataset]) -> Floats:
    """At each control point, which of the wedges is in, counted from 1; or 0."""
    wedges = beam.get("WedgeSequence") or ()
    if len(wedges) < (number(beam, "NumberOfWedges") or 0):
        raise InputError("it has a wedge that it does not describe")
    inside, rows = {number(wedge, "WedgeNumber"): True for wedge in wedges}, []
    for point in points:
        for item in point.get("WedgePositionSequence") or ():
            which = next(iter(inside)) if len(inside) == 1 else number(item, "ReferencedWedgeNumber")
            if which in inside:
                inside[which] = word(item, "WedgePosition") != "OUT"
        if sum(inside.values()) > 1 or len(inside) < len(wedges):
            raise InputError("it has two wedges at once, which Bixel cannot model")
        rows.append([float(sum(place * on for place, on in enumerate(inside.values(), 1)))])
    return np.array(rows)


def _wedge(wedge: Dataset, turn: float, own: bool, warn: Warn) -> dict[str, Any]:
    label, factor = word(wedge, "WedgeID"), number(wedge, "WedgeFactor")
    angle, orientation = number(wedge, "WedgeAngle"), number(wedge, "WedgeOrientation")
    name = " ".join(filter(None, [word(wedge, "WedgeType").lower(), "wedge", label and repr(label)]))
    if own and label.replace(".", "", 1).isdecimal():  # a Wedge Angle is a whole number
        angle = float(label)
    if not angle or not 1 <= angle <= STEEPEST_WEDGE or orientation is None:
        raise InputError(f"its {name} is unknown: it needs an orientation, and an angle up to {STEEPEST_WEDGE:g}°")
    factor = factor if factor and 0.05 < factor < 1 else None  # 0 and 1 are written where it is not known
    if not own:
        output = (
            f"and the plan's wedge factor, {factor:g}"
            if factor
            else "but the plan has no wedge factor, so its dose can be wrong by tens of percent"
        )
        warn(f"the {name} is modelled as a generic wedge of {angle:g}°, {output}")
    return {"wedge": (angle, (orientation - turn) % 360), "wedge_factor": factor}
