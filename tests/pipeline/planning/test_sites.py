"""Stereotactic plans, indices that steer, arcs that suit their targets, and flash."""

import tomllib

import numpy as np
import pydicom
import pytest
from linac import delivery_of
from plans import command, prepare

import bixel

BEAMS = {"gantry": [0, 51, 103, 154, 206, 257, 309], "beamlet_mm": 4}


def goals(structure, *requires):
    return [{"structure": structure, "require": require} for require in requires]


def study(job):
    return prepare(bixel.Job.load(job))


@pytest.fixture(scope="module")
def ball(tmp_path_factory):
    """A target 30 mm across, and an organ beside it."""
    points = 3.0 * (np.indices((36, 36, 36)) - 17.5)
    radius, beside = np.linalg.norm(points, axis=0), np.linalg.norm(points.T - (0, 0, 28), axis=-1).T
    masks = {"PTV": radius <= 15, "Organ": beside <= 9, "Body": radius <= 52}
    keys = {"density": 1.0 * masks["Body"], "spacing_mm": (3, 3, 3), "masks": masks, "targets": ["PTV"]}
    case = bixel.Case.from_arrays(tmp_path_factory.mktemp("ball") / "c.zarr", **keys)
    return {"case": str(case.path), "prescription": {"PTV": 20}, "beams": BEAMS}


@pytest.mark.parametrize(
    ("fractions", "requires", "style"),
    [
        (10, (), "homogeneous"),
        (1, (), "stereotactic"),
        (10, ("R50 <= 5",), "stereotactic"),
        (10, ("Dmax <= 130%",), "stereotactic"),
        (1, ("D2% <= 107%",), "homogeneous"),
        (1, ("HI <= 0.1",), "homogeneous"),
    ],
)
def test_the_style_follows_the_goals_and_the_fractions(ball, fractions, requires, style):
    found = study(ball | {"delivery": {"fractions": fractions}, "goal": goals("PTV", *requires)})
    assert found.style.name == style and bool(found.choices) == (style == "stereotactic")


def test_a_large_target_is_never_taken_for_a_lesion_and_a_small_one_gets_a_fine_grid():
    job = {"case": "phantom:breast", "grid_mm": 8, "delivery": {"fractions": 5}}
    assert study(job).style.name == "homogeneous"
    assert max(study({"case": "phantom:metastases"}).case.grid.spacing_mm) <= 1.5


def test_a_stereotactic_plan_is_hot_inside_and_steeper_outside(ball):
    goal = {"goal": goals("PTV", "D95% >= 100%")}
    even, steep = (bixel.run(ball | goal | {"style": style}) for style in ("homogeneous", "stereotactic"))
    assert even.summary["verdict"]["met"] and steep.summary["verdict"]["met"]
    assert even.dose.max() < 22.5 < 24 < steep.dose.max() < 31
    assert (steep.dose >= 10).sum() < 0.75 * (even.dose >= 10).sum()


def test_a_prescription_to_an_isodose_sets_the_maximum(ball):
    result = bixel.run(ball | {"isodose": 80})
    assert 0.8 <= 20 / result.metric("PTV", "Dmax") <= 0.83 and result.metric("PTV", "D95%") >= 20
    with pytest.raises(bixel.InputError, match="has a hot spot"):
        study(ball | {"isodose": 80, "style": "homogeneous"})


@pytest.fixture(scope="module")
def unsteered(ball):
    job = ball | {"style": "homogeneous", "delivery": {"fractions": 5}, "goal": goals("PTV", "D95% >= 100%")}
    return job, bixel.run(job)


@pytest.mark.parametrize(
    ("structure", "metric", "factor"),
    [
        ("PTV", "CI", 0.95),
        ("PTV", "Paddick CI", 1.04),
        ("PTV", "R50", 0.8),
        ("PTV", "GI", 0.85),
        ("PTV", "HI", 0.8),
        ("Organ", "Dmean EQD2(3)", 0.75),
    ],
)
def test_each_metric_steers(unsteered, structure, metric, factor):
    job, before = unsteered
    require = f"{metric} {'>=' if factor > 1 else '<='} {factor * before.metric(structure, metric):.4f}"
    result = bixel.run(job | {"goal": job["goal"] + goals(structure, require + " Gy" * ("mean" in metric))})
    assert result.summary["verdict"]["met"], result.summary["verdict"]["goals"]


def arcs_of(job):
    found = study({"method": "vmat", "grid_mm": 6} | job)
    return found.job.arc, [text for text in found.warnings if "collide" in text]


def test_arcs_suit_the_site_and_do_not_collide():
    arcs, warned = arcs_of({"case": "phantom:metastases"})
    assert sorted(arc.couch for arc in arcs) == [0, 45, 270, 315] and not warned
    arcs, warned = arcs_of({"case": "phantom:breast"})  # on the patient's left, where the gantry is at 90°
    assert 270 < arcs[0].start < 330 and 120 < arcs[0].stop < 180 and not warned
    arcs, warned = arcs_of({"case": "phantom:prostate", "prescription": {"PTV": 78}})
    assert [(arc.start, arc.stop) for arc in arcs] == [(181, 179), (179, 181)] and not warned


@pytest.mark.parametrize(
    ("case", "arc"),
    [
        ("phantom:metastases", {"start": 181, "stop": 179, "couch": 90}),  # into the chest
        ("phantom:breast", {"isocentre_mm": [170, -90, 0]}),  # coplanar, into the couch's far edge
    ],
)
def test_a_real_collision_gets_a_warning(case, arc):
    assert arcs_of({"case": case, "arc": [arc]})[1]


@pytest.mark.slow
def test_each_arc_treats_its_own_target_outside_its_sector_with_jaws_that_follow(tmp_path):
    arcs = [{"targets": ["Met1"], "avoid": [[60, 120]]}, {"targets": ["Met2"], "isocentre_mm": [-20, 20, 10]}]
    job = {"method": "vmat", "case": "phantom:metastases", "grid_mm": 2.5, "prescription": {"Met1": 20, "Met2": 20}}
    result = bixel.run(job | {"arc": arcs, "goal": []})
    assert result.summary["verdict"]["met"]
    bixel.export(result, tmp_path)
    assert delivery_of(tmp_path / "rtplan.dcm", "millennium-120").faults == []
    first, second = (beam.ControlPointSequence for beam in pydicom.dcmread(tmp_path / "rtplan.dcm").BeamSequence)
    np.testing.assert_allclose(first[0].IsocenterPosition, (30, -25, 25), atol=1)
    np.testing.assert_allclose(second[0].IsocenterPosition, (-20, 20, 10))
    assert np.ptp([point.CumulativeMetersetWeight for point in first if 56 < point.GantryAngle < 124]) == 0
    assert np.ptp(result.treatments[1].jaws_mm, axis=0).max() > 3
    again = bixel.run(job | {"method": "recalculate", "plan": tmp_path / "rtplan.dcm"})
    assert again.metric("Met2", "D95%") == pytest.approx(result.metric("Met2", "D95%"), rel=0.005)


@pytest.mark.slow
def test_tangents_with_flash_cover_a_breast_that_moves_outward(tmp_path):
    def losses(flash_mm):
        """After a move of 5 mm and of 10 mm."""
        beams = {"gantry": [305, 130], "flash_mm": flash_mm}
        job = {"case": "phantom:breast", "grid_mm": 5, "goal": [], "output": tmp_path / str(flash_mm)}
        planned = bixel.run(job | {"beams": beams})
        for mm, metric in ((5, "D95%"), (10, "D98%")):
            centre = np.array(planned.treatments[0].isocentre_mm) - mm * np.array([0.57, -0.82, 0])
            moved = {"method": "recalculate", "plan": job["output"], "beams": {"isocentre_mm": centre.tolist()}}
            yield 1 - bixel.run(job | moved | {"output": None}).metric("PTV", metric) / planned.metric("PTV", metric)

    (near, far), (_, bare) = losses(15), losses(0)
    assert near < 0.03 and far < bare / 2


@pytest.mark.parametrize(
    ("name", "method", "style", "flash_mm"),
    [
        ("metastases", "vmat", "stereotactic", None),
        ("lung", "vmat", "stereotactic", None),
        ("breast", "vmat", None, 10),
        ("head-neck", "fmo", None, None),
        ("prostate", "fmo", None, None),
    ],
)
def test_init_suits_the_site(capsys, name, method, style, flash_mm):
    job = tomllib.loads(command(capsys, "init", f"phantom:{name}").out)
    assert (job["method"], job.get("style"), job.get("beams", {}).get("flash_mm")) == (method, style, flash_mm)
    assert study(job | {"grid_mm": 4}).candidates
