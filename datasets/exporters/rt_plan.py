"""RT Plan: static photon beams, each a list of apertures that are shot one after another."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass

import numpy as np
from pydicom import Dataset
from pydicom.uid import RTPlanStorage, RTStructureSetStorage

from bixel.datasets.aperture import Aperture
from bixel.datasets.exporters.dicom import decimal, decimals, item, new_file, reference
from bixel.datasets.exporters.identity import MAX_TEXT, Study, uid_of
from bixel.datasets.grid import Floats

NOTICE = "Research only. Not for treatment."


@dataclass(frozen=True)
class Treatment:
    """One beam as a machine is told it. Lengths are in the isocentre plane, along the collimator's IEC X and Y."""

    number: int
    gantry: float
    couch: float
    collimator: float
    isocentre_mm: tuple[float, ...] | None
    energy_mv: float | None
    sad_mm: float | None
    jaws_mm: tuple[float, float, float, float]  # X1, X2, Y1, Y2
    leaf_edges_mm: Floats | None  # None where the jaws alone shape the field
    apertures: Sequence[Aperture]
    wedge: tuple[float, float] | None = None  # its nominal angle, and its orientation in the collimator


def rt_plan(
    study: Study, fields: Sequence[Treatment], position: str, fractions: int, prescription: Mapping[str, float]
) -> Dataset:
    """With no fields, it is only the plan that an RT Dose has to name."""
    beams = [_beam(field) for field in fields]
    metersets = [decimal(sum(a.monitor_units for a in field.apertures) / fractions) for field in fields]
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
    plain = "".join(letter if letter.isprintable() and letter != "\\" else "_" for letter in name)
    return item(
        DoseReferenceNumber=number,
        DoseReferenceStructureType="SITE",
        DoseReferenceDescription=plain.encode()[:MAX_TEXT].decode(errors="ignore"),
        DoseReferenceType="TARGET",
        TargetPrescriptionDose=decimal(gy),
    )


def _content(field: Treatment) -> list[object]:
    shots = [value for aperture in field.apertures for value in vars(aperture).values()]
    return [*(value for name, value in vars(field).items() if name != "apertures"), *shots]


def _beam(field: Treatment) -> Dataset:
    devices = [item(RTBeamLimitingDeviceType=jaw, NumberOfLeafJawPairs=1) for jaw in ("ASYMX", "ASYMY")]
    if (edges := field.leaf_edges_mm) is not None:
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
        BeamName=f"B{field.number} G{_angle(field.gantry):g}",
        BeamType="STATIC",  # nothing moves while the beam is on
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
    if field.sad_mm:
        beam.SourceAxisDistance = decimal(field.sad_mm)
    if field.wedge:
        angle, orientation = field.wedge
        kind = {"WedgeType": "STANDARD", "WedgeAngle": round(angle), "WedgeFactor": None}
        beam.WedgeSequence = [item(WedgeNumber=1, WedgeOrientation=decimal(orientation), **kind)]
        points[0].WedgePositionSequence = [item(ReferencedWedgeNumber=1, WedgePosition="IN")]
    return beam


def _control_points(field: Treatment) -> list[Dataset]:
    """Two for each aperture: the meterset rises between them, and stands still while the leaves move."""
    shot = np.cumsum([0, *(aperture.monitor_units for aperture in field.apertures)])
    points: list[Dataset] = []
    for place, aperture in enumerate(field.apertures):
        leaves = _positions("MLCX", np.concatenate([aperture.left_mm, aperture.right_mm]))
        for weight in shot[place : place + 2] / shot[-1]:
            point = item(ControlPointIndex=len(points), CumulativeMetersetWeight=decimal(weight))
            if not points:
                point.update(_set_up(field))
            devices = [] if points else [_positions("ASYMX", field.jaws_mm[:2]), _positions("ASYMY", field.jaws_mm[2:])]
            if field.leaf_edges_mm is not None:
                devices.append(leaves)
            if devices:
                point.BeamLimitingDevicePositionSequence = devices
            points.append(point)
    return points


def _positions(device: str, mm: Sequence[float] | Floats) -> Dataset:
    return item(RTBeamLimitingDeviceType=device, LeafJawPositions=decimals(mm))


def _set_up(field: Treatment) -> Dataset:
    """What the first control point says, and the others keep."""
    point = item(
        GantryAngle=decimal(_angle(field.gantry)),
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
    if field.energy_mv:
        point.NominalBeamEnergy = decimal(field.energy_mv)
    return point


def _angle(degrees: float) -> float:
    return round(degrees, 6) % 360
