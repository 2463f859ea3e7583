"""RT Plan: photon beams, as their control points."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict

import numpy as np
from pydicom import Dataset
from pydicom.uid import RTPlanStorage, RTStructureSetStorage

from bixel.datasets.exporters.dicom import NOTICE, decimal, decimals, item, long_string, new_file, reference
from bixel.datasets.exporters.identity import Study, uid_of
from bixel.datasets.grid import Floats
from bixel.datasets.machines import is_unflattened
from bixel.datasets.treatment import Treatment

LEAKAGE = "Leaf transmission and dosimetric gap in mm: "


def rt_plan(
    study: Study, fields: Sequence[Treatment], position: str, fractions: int, prescription: Mapping[str, float]
) -> Dataset:
    """With no fields, it is only the plan that an RT Dose has to name."""
    beams = [_beam(field) for field in fields]
    metersets = [decimal(field.monitor_units[-1] / fractions) for field in fields]
    doses = {name: float(gy) for name, gy in prescription.items() if gy > 0}
    instance = uid_of("plan", asdict(study), position, fractions, doses, *(p for f in fields for p in _content(f)))
    file = new_file(study, RTPlanStorage, instance, "RTPLAN", NOTICE)
    group = item(
        FractionGroupNumber=1,
        NumberOfFractionsPlanned=fractions,
        NumberOfBeams=len(beams),
        NumberOfBrachyApplicationSetups=0,
    )
    file.RTPlanLabel = "Bixel research"
    file.RTPlanDescription = NOTICE
    file.RTPlanDate = ""
    file.RTPlanTime = ""
    file.PlanIntent = "RESEARCH"
    file.ApprovalStatus = "UNAPPROVED"
    # The standard allows PATIENT only together with a structure set.
    file.RTPlanGeometry = "PATIENT" if study.structure_set else "TREATMENT_DEVICE"
    file.PatientSetupSequence = [item(PatientSetupNumber=1, PatientPosition=position)]
    file.FractionGroupSequence = [group]
    if study.structure_set:
        file.ReferencedStructureSetSequence = reference(RTStructureSetStorage, study.structure_set)
    if doses:
        if not "".join(doses).isascii():
            file.SpecificCharacterSet = "ISO_IR 192"
        file.DoseReferenceSequence = [_target(number, *pair) for number, pair in enumerate(doses.items(), 1)]
        group.ReferencedDoseReferenceSequence = [item(ReferencedDoseReferenceNumber=n + 1) for n in range(len(doses))]
    if beams:
        file.BeamSequence = beams
        group.ReferencedBeamSequence = [
            item(ReferencedBeamNumber=field.number, BeamMeterset=meterset)
            for field, meterset in zip(fields, metersets, strict=True)
        ]
    return file


def _target(number: int, name: str, gy: float) -> Dataset:
    """A site, by the structure's name: a job may prescribe to a structure that no structure set has."""
    return item(
        DoseReferenceNumber=number,
        DoseReferenceStructureType="SITE",
        DoseReferenceDescription=long_string(name),
        DoseReferenceType="TARGET",
        TargetPrescriptionDose=decimal(gy),
    )


def _content(field: Treatment) -> list[object]:
    return [field.attributes, *field.arrays.values()]


def _beam(field: Treatment) -> Dataset:
    devices = [item(RTBeamLimitingDeviceType=jaw, NumberOfLeafJawPairs=1) for jaw in ("ASYMX", "ASYMY")]
    if len(edges := field.leaf_edges_mm):
        devices.append(
            item(
                RTBeamLimitingDeviceType="MLCX",
                NumberOfLeafJawPairs=len(edges) - 1,
                LeafPositionBoundaries=decimals(edges),
            )
        )
    points = _control_points(field)
    beam = item(
        BeamNumber=field.number,
        BeamName=f"B{field.number} G{_angle(field.gantry[0]):g}",
        BeamType="DYNAMIC" if field.moves else "STATIC",
        RadiationType="PHOTON",
        TreatmentMachineName="",
        TreatmentDeliveryType="TREATMENT",
        PrimaryDosimeterUnit="MU",
        ReferencedPatientSetupNumber=1,
        BeamLimitingDeviceSequence=devices,
        NumberOfWedges=int(field.wedge is not None),
        NumberOfCompensators=0,
        NumberOfBoli=0,
        NumberOfBlocks=0,
        FinalCumulativeMetersetWeight=1,
        NumberOfControlPoints=len(points),
        ControlPointSequence=points,
    )
    if len(edges):  # so that the plan can be calculated again as it was
        beam.BeamDescription = f"{LEAKAGE}{field.transmission:g}, {field.leaf_gap_mm:g}"
    if mode := field.fluence_mode or "FFF" * bool(field.machine and is_unflattened(field.machine)):
        beam.PrimaryFluenceModeSequence = [item(FluenceMode="NON_STANDARD", FluenceModeID=mode[:16])]
    if field.sad_mm:
        beam.SourceAxisDistance = decimal(field.sad_mm)
    if field.wedge:
        angle, orientation = field.wedge
        kind = {"WedgeType": "STANDARD", "WedgeAngle": round(angle), "WedgeID": f"{angle:g}"}
        kind["WedgeFactor"] = field.wedge_factor and decimal(field.wedge_factor)
        beam.WedgeSequence = [item(WedgeNumber=1, WedgeOrientation=decimal(orientation), **kind)]
        points[0].WedgePositionSequence = [item(ReferencedWedgeNumber=1, WedgePosition="IN")]
    return beam


def _control_points(field: Treatment) -> list[Dataset]:
    points: list[Dataset] = []
    for place, weight in enumerate(field.monitor_units / field.monitor_units[-1]):
        point, jaws = item(ControlPointIndex=place, CumulativeMetersetWeight=decimal(weight)), field.jaws_mm[place]
        if not place:
            point.update(_set_up(field))
        if np.ptp(field.gantry):
            turn = field.gantry[min(place + 1, len(field.gantry) - 1)] - field.gantry[place]
            point.GantryAngle = decimal(_angle(field.gantry[place]))
            point.GantryRotationDirection = "CW" if turn > 0 else "CC" if turn else "NONE"
        still = place and not np.ptp(field.jaws_mm, axis=0).any()
        devices = [] if still else [_positions("ASYMX", jaws[:2]), _positions("ASYMY", jaws[2:])]
        if len(field.leaf_edges_mm):
            devices.append(_positions("MLCX", np.concatenate([field.left_mm[place], field.right_mm[place]])))
        if devices:
            point.BeamLimitingDevicePositionSequence = devices
        points.append(point)
    return points


def _positions(device: str, mm: Sequence[float] | Floats) -> Dataset:
    return item(RTBeamLimitingDeviceType=device, LeafJawPositions=decimals(mm))


def _set_up(field: Treatment) -> Dataset:
    """What the first control point says, and the others keep."""
    point = item(
        GantryAngle=decimal(_angle(field.gantry[0])),
        GantryRotationDirection="NONE",
        BeamLimitingDeviceAngle=decimal(_angle(field.collimator)),
        BeamLimitingDeviceRotationDirection="NONE",
        PatientSupportAngle=decimal(_angle(field.couch)),
        PatientSupportRotationDirection="NONE",
        TableTopEccentricAngle=0,
        TableTopEccentricRotationDirection="NONE",
        TableTopVerticalPosition=None,
        TableTopLongitudinalPosition=None,
        TableTopLateralPosition=None,
        IsocenterPosition=field.isocentre_mm and decimals(field.isocentre_mm),
    )
    if field.dose_rate:
        point.DoseRateSet = decimal(field.dose_rate)
    if field.energy_mv:
        point.NominalBeamEnergy = decimal(field.energy_mv)
    return point


def _angle(degrees: float) -> float:
    return round(degrees, 6) % 360
