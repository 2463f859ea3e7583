"""RT Plan: photon beams, as their control points, with what IHE-RO's profiles ask of a plan that is to be imported."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime

import numpy as np
from pydicom import Dataset
from pydicom.uid import RTPlanStorage, RTStructureSetStorage

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.exporters.dicom import MAKER, NOTICE, decimal, decimals, item, long_string, new_file, reference
from bixel.datasets.exporters.identity import Study, uid_of
from bixel.datasets.linac.machines import is_built_in, is_unflattened
from bixel.datasets.linac.treatment import TreatmentBeam

# A beam's description has what else it takes to calculate it again as it was.
LEAKAGE, MODEL = "Leaf transmission and dosimetric gap in mm: ", "Beam model: "
SHORT_TEXT = 16  # of DICOM's SH
USUAL_DOSE_RATE = 600.0  # MU/min


@dataclass(frozen=True)
class Setting:
    """What a plan says beside its control points."""

    position: str
    fractions: int
    prescription: Mapping[str, float]
    point_mm: tuple[float, ...] | None  # where the Beam Doses are given; None in a case with no grid
    point_gy: float  # over the whole course
    boluses: Mapping[str, int]  # the ROI Number of each that the case has
    linac: str  # the treatment machine's name; empty for each beam's own


def rt_plan(study: Study, fields: Sequence[TreatmentBeam], setting: Setting) -> Dataset:
    """With no fields, it is only the plan that an RT Dose has to name."""
    doses = {name: float(gy) for name, gy in setting.prescription.items() if gy > 0}
    instance = uid_of("plan", asdict(study), asdict(setting), *(part for field in fields for part in _content(field)))
    sites = [_site(number, instance, *pair) for number, pair in enumerate(doses.items() or [("Plan", None)], 1)]
    # Each site is counted up to its prescription.
    shares = [gy / (setting.point_gy or gy) for gy in doses.values()] or [1.0]
    beams = [_beam(field, setting, shares) for field in fields]
    file = new_file(study, RTPlanStorage, instance, "RTPLAN", NOTICE)
    if not "".join([*doses, *setting.boluses, *(beam.TreatmentMachineName for beam in beams)]).isascii():
        file.SpecificCharacterSet = "ISO_IR 192"
    group = item(
        FractionGroupNumber=1,
        NumberOfFractionsPlanned=setting.fractions,
        NumberOfBeams=len(beams),
        NumberOfBrachyApplicationSetups=0,
        ReferencedDoseReferenceSequence=[item(ReferencedDoseReferenceNumber=n + 1) for n in range(len(sites))],
    )
    file.RTPlanLabel = file.RTPlanName = "Bixel research"
    file.RTPlanDescription = NOTICE
    file.RTPlanDate, file.RTPlanTime = f"{datetime.now().astimezone():%Y%m%d %H%M%S}".split()
    file.PlanIntent = "RESEARCH"
    file.ApprovalStatus = "UNAPPROVED"
    # The standard allows PATIENT only together with a structure set.
    file.RTPlanGeometry = "PATIENT" if study.structure_set else "TREATMENT_DEVICE"
    set_up = item(PatientSetupNumber=1, PatientPosition=setting.position, SetupTechnique="ISOCENTRIC")
    file.PatientSetupSequence = [set_up]
    file.FractionGroupSequence = [group]
    file.DoseReferenceSequence = sites
    if study.structure_set:
        file.ReferencedStructureSetSequence = reference(RTStructureSetStorage, study.structure_set)
    if beams:
        file.BeamSequence = beams
        group.BeamDoseMeaning = "FRACTION_LEVEL"
        all_units = sum(field.monitor_units[-1] for field in fields)
        group.ReferencedBeamSequence = [_in_a_fraction(field, all_units, setting) for field in fields]
    return file


def _site(number: int, plan_uid: str, name: str, gy: float | None) -> Dataset:
    """By the structure's name: a job may prescribe to a structure that no structure set has."""
    site = item(
        DoseReferenceNumber=number,
        DoseReferenceUID=uid_of("dose reference", plan_uid, number),
        DoseReferenceStructureType="SITE",
        DoseReferenceDescription=long_string(name),
        DoseReferenceType="TARGET",
    )
    if gy:
        site.TargetPrescriptionDose = decimal(gy)
    return site


def _in_a_fraction(field: TreatmentBeam, all_units: float, setting: Setting) -> Dataset:
    """The point's dose is shared out by monitor units, so only the sum of the Beam Doses is a calculated one."""
    units = field.monitor_units[-1] / setting.fractions
    given = item(ReferencedBeamNumber=field.number, BeamMeterset=decimal(units))
    given.BeamDose = decimal(setting.point_gy * units / all_units)
    if setting.point_mm:
        given.BeamDoseSpecificationPoint = decimals(setting.point_mm)
    return given


def _content(field: TreatmentBeam) -> list[object]:
    return [field.attributes, *field.arrays.values()]


def _beam(field: TreatmentBeam, setting: Setting, shares: Sequence[float]) -> Dataset:
    devices = [item(RTBeamLimitingDeviceType=jaw, NumberOfLeafJawPairs=1) for jaw in ("ASYMX", "ASYMY")]
    if len(edges := field.leaf_edges_mm):
        devices.append(
            item(
                RTBeamLimitingDeviceType="MLCX",
                NumberOfLeafJawPairs=len(edges) - 1,
                LeafPositionBoundaries=decimals(edges),
            )
        )
    points = _control_points(field, shares)
    boluses = [name for name in setting.boluses if field.boluses is None or name in field.boluses]
    beam = item(
        BeamNumber=field.number,
        BeamName=f"B{field.number} G{_angle(field.gantry[0]):g}",
        BeamType="DYNAMIC" if field.moves else "STATIC",
        RadiationType="PHOTON",
        TreatmentMachineName=long_string(setting.linac or field.linac or MAKER, SHORT_TEXT),
        TreatmentDeliveryType="TREATMENT",
        PrimaryDosimeterUnit="MU",
        ReferencedPatientSetupNumber=1,
        BeamLimitingDeviceSequence=devices,
        NumberOfWedges=int(field.wedge is not None),
        NumberOfCompensators=0,
        NumberOfBoli=len(boluses),
        NumberOfBlocks=0,
        FinalCumulativeMetersetWeight=1,
        NumberOfControlPoints=len(points),
        ControlPointSequence=points,
    )
    described = [f"{LEAKAGE}{field.transmission:g}, {field.leaf_gap_mm:g}"] if len(edges) else []
    if field.machine and is_built_in(field.machine):
        described.append(f"{MODEL}{field.machine}")
    if described:
        beam.BeamDescription = "\r\n".join(described)
    if field.fluence_mode or (field.machine and is_unflattened(field.machine)):
        mode = item(FluenceMode="NON_STANDARD", FluenceModeID=field.fluence_mode[:SHORT_TEXT] or "FFF")
    else:
        mode = item(FluenceMode="STANDARD")
    beam.PrimaryFluenceModeSequence = [mode]
    if boluses:
        beam.ReferencedBolusSequence = [
            item(
                ReferencedROINumber=setting.boluses[name],
                BolusID=long_string(name, SHORT_TEXT),
                BolusDescription=long_string(name),
            )
            for name in boluses
        ]
    if field.sad_mm:
        beam.SourceAxisDistance = decimal(field.sad_mm)
    if field.wedge:
        angle, orientation = field.wedge
        kind = {"WedgeType": "STANDARD", "WedgeAngle": round(angle), "WedgeID": f"{angle:g}"}
        kind["WedgeFactor"] = field.wedge_factor and decimal(field.wedge_factor)
        beam.WedgeSequence = [item(WedgeNumber=1, WedgeOrientation=decimal(orientation), **kind)]
        points[0].WedgePositionSequence = [item(ReferencedWedgeNumber=1, WedgePosition="IN")]
    return beam


def _control_points(field: TreatmentBeam, shares: Sequence[float]) -> list[Dataset]:
    """`shares` are those of the Beam Dose that each site gets."""
    points: list[Dataset] = []
    for place, weight in enumerate(field.monitor_units / field.monitor_units[-1]):
        point, jaws = item(ControlPointIndex=place, CumulativeMetersetWeight=decimal(weight)), field.jaws_mm[place]
        point.ReferencedDoseReferenceSequence = [
            item(ReferencedDoseReferenceNumber=number, CumulativeDoseReferenceCoefficient=decimal(weight * share))
            for number, share in enumerate(shares, 1)
        ]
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


def _set_up(field: TreatmentBeam) -> Dataset:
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
        TableTopPitchAngle=0.0,
        TableTopPitchRotationDirection="NONE",
        TableTopRollAngle=0.0,
        TableTopRollRotationDirection="NONE",
        DoseRateSet=decimal(field.dose_rate or USUAL_DOSE_RATE),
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
