"""RT Plans as planning systems write them, by plain pydicom."""

import numpy as np
from dicom_files import instance, item
from pydicom import uid

MILLENNIUM = np.concatenate([np.arange(-200, -100, 10), np.arange(-100, 100, 5), np.arange(100, 201, 10)]).tolist()
HD = np.concatenate([np.arange(-110, -40, 5), np.arange(-40, 40, 2.5), np.arange(40, 111, 5)]).tolist()
AGILITY = list(range(-200, 201, 5))
FOUR = [-20, -10, 0, 10, 20]
# The table top's IEC X, Y and Z, as directions in the patient.
TABLE = {
    "HFS": [(1, 0, 0), (0, 0, 1), (0, -1, 0)],
    "FFS": [(-1, 0, 0), (0, 0, -1), (0, -1, 0)],
    "HFP": [(-1, 0, 0), (0, 0, 1), (0, 1, 0)],
    "FFP": [(1, 0, 0), (0, 0, -1), (0, 1, 0)],
    "HFDL": [(0, -1, 0), (0, 0, 1), (-1, 0, 0)],
    "HFDR": [(0, 1, 0), (0, 0, 1), (1, 0, 0)],
    "FFDL": [(0, 1, 0), (0, 0, -1), (-1, 0, 0)],
    "FFDR": [(0, -1, 0), (0, 0, -1), (1, 0, 0)],
}


def point(weight, devices=None, **values):
    """`devices` are positions by type."""
    made = item(CumulativeMetersetWeight=weight, **values)
    if devices:
        made.BeamLimitingDevicePositionSequence = [
            item(RTBeamLimitingDeviceType=kind, LeafJawPositions=np.ravel(mm).astype(float).round(4).tolist())
            for kind, mm in devices.items()
        ]
    return made


def beam(points, boundaries=None, number=1, first=None, **values):
    """The devices are those of the first control point, which also gets a usual set-up, changed by `first`."""
    usual = {"NominalBeamEnergy": 6, "GantryAngle": 0, "GantryRotationDirection": "NONE", "PatientSupportAngle": 0}
    usual |= {"BeamLimitingDeviceAngle": 0, "IsocenterPosition": [0, 0, 0], "TableTopVerticalPosition": None}
    points[0].update({key: value for key, value in usual.items() if key not in points[0]} | (first or {}))
    for index, one in enumerate(points):
        one.ControlPointIndex = index
    devices = []
    for given in points[0].BeamLimitingDevicePositionSequence:
        kind, pairs = given.RTBeamLimitingDeviceType, len(given.LeafJawPositions) // 2
        devices.append(item(RTBeamLimitingDeviceType=kind, NumberOfLeafJawPairs=pairs))
        if kind.startswith("MLC") and boundaries:
            devices[-1].LeafPositionBoundaries = boundaries[kind] if isinstance(boundaries, dict) else boundaries
    made = item(
        BeamNumber=number,
        BeamType="DYNAMIC",
        RadiationType="PHOTON",
        TreatmentDeliveryType="TREATMENT",
        PrimaryDosimeterUnit="MU",
        SourceAxisDistance=1000,
        NumberOfWedges=0,
        NumberOfBlocks=0,
        ReferencedPatientSetupNumber=1,
        BeamLimitingDeviceSequence=devices,
        FinalCumulativeMetersetWeight=points[-1].CumulativeMetersetWeight,
        NumberOfControlPoints=len(points),
        ControlPointSequence=points,
    )
    made.update(values)
    return made


def square(boundaries=FOUR, half=15, **keys):
    """A static field, which the jaws bound in Y and the leaves in X."""
    leaves = np.repeat([-half, half], len(boundaries) - 1)
    devices = {"ASYMX": [-half - 10, half + 10], "ASYMY": [-half, half], "MLCX": leaves}
    return beam([point(0, devices), point(1)], boundaries, **{"BeamType": "STATIC"} | keys)


def group(units, fractions):
    """`units` are MU by beam number."""
    beams = [item(ReferencedBeamNumber=n, **({} if mu is None else {"BeamMeterset": mu})) for n, mu in units.items()]
    return item(NumberOfFractionsPlanned=fractions, NumberOfBeams=len(beams), ReferencedBeamSequence=beams)


def write_plan(path, beams, units=None, fractions=1, position="HFS", **values):
    units = units or {one.BeamNumber: 100 for one in beams}
    keys = {"Modality": "RTPLAN", "BeamSequence": beams, "FractionGroupSequence": [group(units, fractions)]}
    keys["PatientSetupSequence"] = [item(PatientSetupNumber=1, PatientPosition=position)]
    instance(uid.RTPlanStorage, **keys | values).save_as(path, enforce_file_format=True)
    return path
