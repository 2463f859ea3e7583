"""RT Plans are read by DICOM PS3.3's RT Beams module, in the ways that planning systems write it."""

import re
from contextlib import suppress

import numpy as np
import pydicom
import pytest
from dicom_files import item, write
from rt_plans import AGILITY, FOUR, beam, group, point, square, write_plan

from bixel.datasets.errors import InputError
from bixel.datasets.importers.dicom.course import read_course

JAWS = {"ASYMX": [-30, 40], "ASYMY": [-15, 18]}


def leaves(left, right, pairs=4):
    return np.repeat([left, right], pairs)


@pytest.fixture
def read(tmp_path):
    return lambda *beams, **keys: read_course(write_plan(tmp_path / "RP.dcm", list(beams), **keys))


def arc(angles, ways, **keys):
    steps = zip(np.linspace(0, 1, len(angles)).round(6), angles, ways, strict=True)
    points = [
        point(weight, None if weight else JAWS, GantryAngle=angle, **({"GantryRotationDirection": way} if way else {}))
        for weight, angle, way in steps
    ]
    return beam(points, **keys)


@pytest.mark.parametrize("final", [1, 100, 37.5])
def test_control_points_give_only_what_changes_and_end_at_any_weight(read, final):
    points = [
        point(0, JAWS | {"MLCX": leaves(-20, -10)}),
        point(0.25 * final),
        point(0.25 * final, {"MLCX": leaves(0, 12)}),
        point(final, {"ASYMY": [-5, 18]}),
    ]
    first = {"GantryAngle": 40, "PatientSupportAngle": 350, "BeamLimitingDeviceAngle": 15, "DoseRateSet": 400}
    course = read(beam(points, FOUR, 7, first | {"IsocenterPosition": [1, -2, 3]}), units={7: 80}, fractions=5)
    (one,) = course.treatments
    assert one.monitor_units == pytest.approx([0, 100, 100, 400]) and one.gantry.tolist() == [40] * 4
    assert one.left_mm[:, 0].tolist() == [-20, -20, 0, 0] and one.right_mm[:, 3].tolist() == [-10, -10, 12, 12]
    assert one.jaws_mm.tolist() == [[-30, 40, -15, 18]] * 3 + [[-30, 40, -5, 18]]
    assert (one.number, one.couch, one.collimator, one.isocentre_mm, one.dose_rate) == (7, -10, 15, (1, -2, 3), 400)
    assert (course.fractions, course.positions, course.notes) == (5, ("HFS",), ())


def test_a_field_may_lack_x_jaws_or_leaves_or_have_symmetric_jaws(read):
    elekta = beam([point(0, {"ASYMY": [-8, 9], "MLCX": leaves(-5, 6, 80)}), point(1)], AGILITY)
    plain = beam([point(0, {"Y": [-20, 20], "X": [-50, 50]})], number=2)  # one control point, with no weight
    first, second = read(elekta, plain).treatments
    assert first.jaws_mm[0].tolist() == [-200, 200, -8, 9] and first.leaf_edges_mm.tolist() == AGILITY
    assert second.jaws_mm.tolist() == [[-50, 50, -20, 20]] * 2 and second.monitor_units.tolist() == [0, 100]
    assert second.left_mm.size == 0


def test_two_layers_of_leaves_leave_their_common_opening(read):
    """As a Halcyon's, which lie half a leaf apart."""
    edges = {"MLCX1": [-10, 0, 10], "MLCX2": [-15, -5, 5, 15]}
    devices = {"X": [-140, 140], "Y": [-140, 140], "MLCX1": [-9, -4, 7, 8], "MLCX2": [-6, -20, 30, 20, 5, 30]}
    (one,) = read(beam([point(0, devices), point(1)], edges)).treatments
    assert one.leaf_edges_mm.tolist() == [-10, -5, 0, 5, 10]
    assert one.left_mm[0, :3].tolist() == [-6, -9, -4] and one.right_mm[0, :3].tolist() == [7, 5, 5]
    assert one.left_mm[0, 3] == one.right_mm[0, 3]


@pytest.mark.parametrize(
    ("angles", "ways", "wanted"),
    [
        ([350, 358, 6, 14], ["CW", None, None, "NONE"], [350, 358, 366, 374]),
        ([10, 0, 350], ["CC", "CC", "NONE"], [10, 0, -10]),
        ([181, 179], ["CW", "NONE"], [181, 539]),  # a conformal arc has only its ends
        ([180, 180], ["CC", "NONE"], [180, -180]),
        ([0, 20, 20, 0], ["CW", "NONE", "CC", "NONE"], [0, 20, 20, 0]),  # there and back in one beam, as from Monaco
        ([0, 4, 4, 8], ["CW"] * 4, [0, 4, 4, 8]),
    ],
)
def test_the_gantry_turns_the_way_that_is_given(read, angles, ways, wanted):
    assert read(arc(angles, ways)).treatments[0].gantry.tolist() == wanted


def test_beams_for_set_up_or_with_no_mu_are_left_out_by_name(read):
    imaging = item(BeamNumber=2, TreatmentDeliveryType="SETUP", RadiationType="PHOTON")  # with no control points
    beams = square(), imaging, square(number=3), square(number=4), square(number=5, NumberOfBlocks=1)
    course = read(*beams, units={1: 50, 2: None, 3: 0, 4: None})
    assert [one.number for one in course.treatments] == [1]
    assert [note.split(":")[0] for note in course.notes] == ["Beam 2", "Beams 3, 4, 5"]


def test_fraction_groups_add_up(read):
    course = read(square(), square(number=2), FractionGroupSequence=[group({1: 100}, 20), group({1: 10, 2: 50}, 5)])
    assert [one.monitor_units[-1] for one in course.treatments] == [2050, 250] and course.fractions == 25


def wedge(**keys):
    usual = {"WedgeNumber": 1, "WedgeType": "MOTORIZED", "WedgeAngle": 60, "WedgeOrientation": 90, "WedgeFactor": 0.26}
    return {"NumberOfWedges": 1, "WedgeSequence": [item(**usual | keys)]}


def test_a_motorised_wedge_that_goes_out_makes_two_beams(read):
    def placed(where):
        return {"WedgePositionSequence": [item(ReferencedWedgeNumber=1, WedgePosition=where)]}

    points = [point(0, JAWS, **placed("IN")), point(0.7), point(0.7, **placed("OUT")), point(1)]
    course = read(beam(points, **wedge()), square(number=2))
    found = [(one.number, one.wedge, one.wedge_factor, round(one.monitor_units[-1])) for one in course.treatments]
    assert found == [(1, (60, 90), 0.26, 70), (3, None, None, 30), (2, None, None, 100)]
    assert "motorized wedge is modelled as a generic wedge of 60°" in course.notes[0]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (wedge(WedgeType="DYNAMIC", WedgeID="EDW30IN", WedgeAngle=30, WedgeFactor=None), "'EDW30IN'.* no wedge factor"),
        ({"GeneralAccessorySequence": [item(GeneralAccessoryNumber=1)]}, "accessory"),
        ({"first": {"TableTopPitchAngle": 358.5}}, "table top pitch of 1.5°"),
    ],
)
def test_what_is_only_approximated_is_named(read, keys, words):
    (note,) = read(square(**keys)).notes
    assert re.match(f"Beam 1: .*{words}", note)


def compensators(*kinds):
    return {"NumberOfCompensators": len(kinds), "CompensatorSequence": [item(CompensatorType=kind) for kind in kinds]}


def sweep(**keys):
    return beam([point(0, JAWS | {"MLCX": leaves(-9, -5)}), point(1, {"MLCX": leaves(5, 9)})], FOUR, **keys)


@pytest.mark.parametrize("kinds", [("OPTIMAL", "TOTAL_ACTUAL"), ("DYNAMIC",)])
def test_the_fluence_map_of_moving_leaves_is_no_compensator(read, kinds):
    course = read(sweep(**compensators(*kinds)))
    assert course.treatments[0].left_mm[:, 0].tolist() == [-9, 5] and not course.notes


def moving(**last):
    first = {"TableTopLongitudinalPosition": 0}
    return beam([point(0, JAWS), point(1, **last)], first=first)


@pytest.mark.parametrize(
    ("made", "cause"),
    [
        (square(RadiationType="ELECTRON"), "electrons"),
        (square(NumberOfBlocks=1), "a block"),
        (square(NumberOfCompensators=1), "a compensator"),
        (sweep(**compensators("OPTIMAL", "STANDARD")), "a compensator, which"),
        (square(**compensators("OPTIMAL")), "no leaf motions"),
        (square(ApplicatorSequence=[item(ApplicatorType="PHOTON_CIRC")]), "a cone"),
        (square(PrimaryDosimeterUnit="MINUTE"), "helical"),
        (square(**wedge(WedgeAngle=None, WedgeID="W7")), "wedge 'W7' is unknown"),
        (square(NumberOfWedges=1), "a wedge that it does not describe"),
        (square(first={"TableTopRollAngle": 10}), "table top roll"),
        (square(first={"GantryAngle": None}), "no gantry angle"),
        (square(NumberOfControlPoints=3), "control points are missing"),
        (square(FinalCumulativeMetersetWeight=2), "final weight"),
        (moving(BeamLimitingDeviceAngle=20), "collimator changes"),
        (moving(PatientSupportAngle=20), "couch changes"),
        (moving(TableTopLongitudinalPosition=80), "longitudinal move"),
        (moving(GantryAngle=90), "no direction"),
        (beam([point(0, JAWS), point(0.6), point(0.4), point(1)]), "do not rise"),
        (beam([point(0, {"ASYMX": [-5, 5]}), point(1)]), "bound its field"),
        (beam([point(0, JAWS | {"MLCX": leaves(0, 9, 3)}), point(1)], FOUR), "5 leaf boundaries for 3 pairs"),
        (beam([point(0, JAWS | {"MLCX": leaves(0, 9)}), point(1)]), "no leaf boundaries"),
        (beam([point(0, JAWS | {"MLCX": leaves(0, 9), "MLCY": leaves(0, 9)}), point(1)], FOUR), "crossed MLCs"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_beam_that_cannot_be_modelled_is_refused_by_name(read, made, cause):
    with pytest.raises(InputError, match=f"Beam 1 .*{cause}"):
        read(made)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"IonBeamSequence": [item(RadiationType="PROTON")]}, "proton beams"),
        ({"BeamSequence": [], "ApplicationSetupSequence": [item(ApplicationSetupNumber=1)]}, "brachytherapy"),
        ({"units": {1: 0}}, "No beam of the RT Plan has monitor units"),
        ({"units": {1: 10, 6: 10}}, "beam 6, which it lacks"),
        ({"BeamSequence": [square(), square()]}, "same number"),
    ],
)
def test_a_plan_that_cannot_be_calculated_is_refused_by_name(read, keys, cause):
    with pytest.raises(InputError, match=cause):
        read(square(), **keys)


def test_a_plan_is_found_by_its_content_and_one_that_is_cut_short_is_never_misread(tmp_path):
    path = write_plan(tmp_path / "RP.dcm", [square(), square(number=2)], position="FFS")
    whole = path.read_bytes()
    for kind in ("implicit", "explicit"):
        assert len(read_course(write(tmp_path / kind, [pydicom.dcmread(path)], bare=kind)).treatments) == 2
    with pytest.raises(InputError, match="2 RT Plans"):
        read_course(write_plan(tmp_path / "other.dcm", [square()]).parent)
    for length in range(140, len(whole), 23):
        path.write_bytes(whole[:length])
        with suppress(InputError):  # a cut between two sequences leaves a valid file
            assert [one.monitor_units[-1] for one in read_course(path).treatments] == [100, 100]
