"""A goal that was not checked is not met, whatever a case calls its structures."""

import numpy as np
import pytest

import bixel

Z, Y, X = np.meshgrid(*[(np.arange(n) - n // 2) * 10.0 for n in (7, 15, 15)], indexing="ij")
BODY, PTV = np.hypot(X, Y) < 70, (np.hypot(X, Y) < 25) & (abs(Z) < 15)
FAR, NEAR = (abs(X) < 5) & (abs(Y - 50) < 5), (abs(X) < 5) & (abs(Y - 20) < 5)
PLAN = {"prescription": {"PTV": 60}, "beams": {"gantry": [60, 180, 300], "beamlet_mm": 10}}
GIVEN = {"method": "recalculate", "plan": "example:fields", "prescription": {"PTV": 60}}
CORD = {"structure": "Cord", "require": "Dmax <= 200 Gy"}


def patient(path, **masks):
    masks = {"Body": BODY, "PTV": PTV} | masks
    return bixel.Case.from_arrays(path, density=1.0 * BODY, spacing_mm=10, masks=masks, targets=["PTV"])


@pytest.fixture
def sheet(tmp_path):
    (tmp_path / "goals.csv").write_text("Structure,Goal\nPTV,D50% >= 1 Gy\nCord,Dmax <= 200 Gy\n")
    return str(tmp_path / "goals.csv")


@pytest.mark.filterwarnings("ignore::bixel.InputWarning")
@pytest.mark.parametrize("masks", [{"Myelon": FAR}, {"Cord": FAR & ~FAR}], ids=["named otherwise", "empty"])
def test_a_sheets_goal_that_cannot_be_checked_is_not_met(tmp_path, sheet, masks):
    job = GIVEN | {"case": patient(tmp_path / "case", **masks), "goals": sheet}
    result = bixel.run(job | {"output": tmp_path / "run"})
    again = bixel.run(bixel.Job.load(tmp_path / "run" / "job.toml").model_copy(update={"output": None}))
    for verdict in (result.summary["verdict"], again.summary["verdict"]):
        assert not verdict["met"] and all(goal["met"] for goal in verdict["goals"])
        assert verdict["text"].startswith("NOT MET") and "Not checked: Cord Dmax <= 200 Gy" in verdict["text"]
    assert "not checked" in (tmp_path / "run" / "report.html").read_text()
    excused = bixel.run(job | {"may_lack": ["cord"]}).summary
    assert excused["verdict"]["met"] and excused["lacking"] == ["cord"]


def test_a_run_goes_by_the_jobs_names(tmp_path, sheet):
    case = patient(tmp_path / "case", Cord=FAR & ~FAR, Myelon=FAR, **{"PTV 2": PTV})
    names = {"Cord": ["SpinalCord", "myelon"], "Boost": ["PTV_2"]}
    job = PLAN | {"case": case, "goals": sheet, "names": names, "prescription": {"Boost": 60}}
    bixel.run(job | {"output": tmp_path / "run"})
    for moved in (False, True):
        if moved:
            case.path.rename(tmp_path / "elsewhere")
        result = bixel.Result.open(tmp_path / "run")
        assert sorted(result.case.structures) == ["Body", "Boost", "Cord", "PTV"]
        np.testing.assert_array_equal(result.case.structures["Cord"], np.flatnonzero(FAR))
        (cord,) = (goal for goal in result.summary["verdict"]["goals"] if goal["structure"] == "Cord")
        assert cord["value"] == pytest.approx(result.metric("Myelon", "Dmax"))
        assert result.metric("Boost", "Dmean") == pytest.approx(60, rel=0.05)


def test_two_names_cannot_share_a_structure(tmp_path):
    with pytest.raises(bixel.InputError, match="both 'Cord' and 'Canal'"):
        bixel.run(GIVEN | {"case": patient(tmp_path, Myelon=FAR), "names": {"Cord": "Myelon", "Canal": "Myelon"}})


def test_all_that_speaks_of_a_structure_that_may_lack_is_passed_over(tmp_path):
    job = PLAN | {
        "case": patient(tmp_path),
        "prescription": {"PTV": 60, "Nodes": 50},
        "structure": [{"name": "PRV", "type": "margin", "of": "Cord", "margin_mm": 5}],
        "goal": [CORD, CORD | {"structure": "PRV"}],
        "limit": [{"structure": "Cord", "max": 45}, {"structure": "Body", "mean_max": 100, "exclude": "Nodes"}],
    }
    summary = bixel.run(job | {"may_lack": ["Cord", "Nodes"]}).summary
    assert summary["lacking"] == ["Cord", "Nodes", "PRV"] and summary["verdict"]["met"]
    assert [row["structure"] for key in ("goals", "limits") for row in summary["verdict"][key]] == ["PTV", "Body"]
    with pytest.raises(bixel.InputError, match="no structure 'Nodes'"):
        bixel.run(job | {"may_lack": ["Cord"]})


@pytest.mark.filterwarnings("ignore::bixel.InputWarning")
def test_a_recalculation_is_held_to_its_runs_limits(tmp_path):
    aims = {
        "names": {"Cord": "Myelon"},
        "structure": [{"name": "PRV", "type": "margin", "of": "Cord", "margin_mm": 2}],
        "limit": [{"structure": "PRV", "max": 50}],
        "goal": [CORD],
    }
    first = bixel.run(PLAN | aims | {"case": patient(tmp_path / "a", Myelon=FAR), "output": tmp_path / "run"})
    assert first.summary["verdict"]["met"]
    again = {"method": "recalculate", "plan": tmp_path / "run"}
    moved = bixel.run(again | {"case": patient(tmp_path / "b", Myelon=NEAR)})
    (limit,) = moved.summary["verdict"]["limits"]
    assert not moved.summary["verdict"]["met"] and limit["value"] == pytest.approx(moved.metric("PRV", "Dmax"))
    undrawn = bixel.run(again | {"case": patient(tmp_path / "c")}).summary["verdict"]
    assert not undrawn["met"] and {row["structure"] for row in undrawn["unchecked"]} == {"PRV", "Cord"}
