"""The forms in which a dose or beams may be given, and the cases on which a result's dose holds."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import bixel

Z, Y, X = np.mgrid[-30:31:6, -60:61:6, -60:61:6]
BODY, PTV = np.hypot(X, Y) < 55, np.sqrt(X**2 + Y**2 + Z**2) < 16


def case(folder, density=1.0 * BODY, **masks):
    masks = {"PTV": PTV, "Body": BODY, **masks}
    return bixel.Case.from_arrays(folder, density=density, spacing_mm=6, masks=masks, targets=["PTV"])


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("given")
    job = {
        "prescription": {"PTV": 20},
        "beams": {"gantry": [0, 100], "beamlet_mm": 10},
        "solver": {"max_iterations": 3},
    }
    return bixel.run(job | {"case": case(folder / "case").path, "output": folder / "run"})


def test_doses_of_every_form_add_up(result):
    mean = result.metric("PTV", "Dmean")
    total = bixel.evaluate(result.case, [result, result.folder, np.full(BODY.shape, 3.0)])
    assert total.metric("PTV", "Dmean") == pytest.approx(2 * mean + 3)
    assert bixel.evaluate(result, str(result.folder)).metric("PTV", "V90%") == result.metric("PTV", "V18Gy")
    assert bixel.evaluate(result.case, np.full(BODY.shape, 3.0).tolist()).metric("PTV", "Dmin") == pytest.approx(3)


@pytest.mark.parametrize(("dose", "cause"), [([], "empty"), ({"a": 1}, "is a dict"), ([np.ones(4)] * 2, "shape")])
def test_what_is_no_dose_is_refused(result, dose, cause):
    with pytest.raises(bixel.InputError, match=cause):
        bixel.evaluate(result.case, dose)


def test_a_reference_may_be_a_result_or_an_array(result, tmp_path):
    assert bixel.report(result, tmp_path / "a.html", reference=result).read_text().count(">100.0%") >= 3  # gamma
    axes = result.plot_dvh("PTV", reference=np.full(BODY.shape, 7.0), ax=Figure().add_subplot())
    assert [line for line in axes.lines if line.get_xdata()[-1] == pytest.approx(7, abs=0.2)]
    assert len(bixel.plot_dose(result, reference=result.dose, ax=Figure().subplots(1, 2))) == 2


def test_a_results_beams_take_its_fluence_or_maps(result):
    again = bixel.calculate(result.case, result.beams, result.fluence)
    assert again[PTV] == pytest.approx(result.dose[PTV], rel=0.01)
    keys, field = {"gantry": [100], "beamlet_mm": 10, "isocentre_mm": [60, 60, 30]}, [np.ones((3, 2))]
    assert bixel.calculate(result.case, result.beams[1:], field) == pytest.approx(
        bixel.calculate(result.case, keys, field)
    )
    with pytest.raises(bixel.InputError, match="beamlets"):
        bixel.calculate(result.case, result.beams[:1], [np.ones(2)])


@pytest.mark.parametrize(
    "density",
    [1.0 * (np.hypot(X, Y) < 50), 1.02 * BODY, BODY + 5.0 * ((X == 30) & (Y == 0) & (Z == 0))],
    ids=["thinner", "another table", "an implant"],
)
def test_a_dose_is_refused_on_other_anatomy(result, tmp_path, density):
    other = case(tmp_path / "case", density)
    for dose in (result, result.folder, result.evaluation, [result, result]):
        with pytest.raises(bixel.InputError, match="other anatomy"):
            bixel.evaluate(other, dose)


def test_a_dose_holds_for_other_contours_and_what_they_cut_off_of_the_air(result, tmp_path):
    other = case(tmp_path / "case", np.where(BODY, 1, 0.001), Again=PTV)
    assert bixel.evaluate(other, result).metric("Again", "Dmean") == pytest.approx(result.metric("PTV", "Dmean"))


def test_a_report_takes_no_reference_or_difference_from_other_anatomy(result, tmp_path):
    other = case(tmp_path / "case", 1.1 * BODY)  # of the same name
    moved = bixel.run({"method": "recalculate", "case": other.path, "plan": result.folder})
    with pytest.raises(bixel.InputError, match="other anatomy"):
        bixel.report(moved, tmp_path / "a.html", reference=result)
    assert "not compared" in bixel.report([result, moved], tmp_path / "b.html").read_text()
