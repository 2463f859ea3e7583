"""An outside solver, mimicking, earlier courses, biological models and arrays."""

import math
import tarfile

import numpy as np
import pydicom
import pytest
from plans import matrices, tiny_case, tiny_job
from scipy import optimize, sparse, stats

import bixel

SMALL = {"case": "phantom:c-shape", "grid_mm": 10, "beams": {"gantry": [0, 72, 144, 216, 288], "beamlet_mm": 10}}
PELVIS = {"case": "phantom:prostate", "grid_mm": 8}


def solved(problem):
    keys = {"jac": True, "method": "L-BFGS-B", "bounds": optimize.Bounds(0), "options": {"maxiter": 1500}}
    return optimize.minimize(problem.objective, problem.x0, **keys)


@pytest.mark.parametrize("placement", ["task", "graph"])
def test_scipy_reaches_bixels_own_objective(tmp_path, placement):
    job = tiny_job(tiny_case(tmp_path / "c.zarr").path, solver={"placement": placement})
    with bixel.Client(workers=2) as client:
        problem, matrix = client.problem(job), sparse.hstack(matrices()).toarray()
        x, y = (np.random.default_rng(0).normal(size=size) for size in matrix.shape[::-1])
        np.testing.assert_allclose(problem.operator @ x, matrix @ x, atol=2e-3)
        np.testing.assert_allclose(problem.operator.T @ y, matrix.T @ y, atol=5e-3)
        assert problem.placement == placement
        assert solved(problem).fun == pytest.approx(client.submit(job).result().objective, rel=1e-3)


def test_a_fluence_is_delivered_as_it_is(tmp_path):
    job = SMALL | {"beams": SMALL["beams"] | {"full_kernels": False}}
    problem = bixel.problem(job)
    found = solved(problem)
    assert found.fun == pytest.approx(bixel.run(job).objective, rel=5e-3)
    result = problem.deliver(found.x / 2, output=tmp_path / "run")
    np.testing.assert_allclose(np.concatenate(result.fluence), found.x / 2)
    np.testing.assert_allclose(result.dose.ravel(), problem.matrix() @ found.x / 2, atol=0.02)
    assert not result.summary["verdict"]["met"] and result.treatments and (tmp_path / "run/report.html").exists()
    with pytest.raises(bixel.InputError, match="fluence"):
        bixel.run(job | {"output": tmp_path / "run"}, resume=True)
    for bad in (found.x[1:], -found.x, found.x * np.nan):
        with pytest.raises(bixel.InputError, match="The fluence"):
            problem.deliver(bad)


def test_a_corrected_objective_is_that_of_the_true_dose():
    problem = bixel.problem(SMALL)
    problem.correct(problem.x0)
    assert problem.objective(problem.x0)[0] == pytest.approx(problem.deliver(problem.x0).objective, rel=1e-3)


@pytest.fixture(scope="module")
def first():
    return bixel.run(PELVIS | {"prescription": {"PTV": 50}, "delivery": {"fractions": 25}})


def exported(result, folder):
    dose = pydicom.dcmread(next(path for path in bixel.export(result, folder) if "dose" in path.name))
    return dose.pixel_array * float(dose.DoseGridScaling)


@pytest.mark.filterwarnings("ignore::bixel.InputWarning")
@pytest.mark.parametrize("require", ["Dmax <= 66 Gy", "Dmax EQD2(3) <= 76 Gy", "Dmean <= 0 Gy"])
def test_a_boost_keeps_a_limit_on_the_sum(first, tmp_path, require):
    job = PELVIS | {"prescription": {"PTV": 21}, "delivery": {"fractions": 3}, "style": "homogeneous"}
    most = float(require.split()[-2]) or round(1.25 * first.metric("Rectum", "Dmean"), 1)
    require = require.replace(" 0 Gy", f" {most} Gy")
    limit = {"structure": "Rectum", "require": require}
    bixel.run(job | {"prior": {"dose": first}, "limit": limit, "output": tmp_path / "run"})
    boost, rectum = bixel.Result.open(tmp_path / "run"), first.case.structures["Rectum"]
    a, b = (exported(own, tmp_path / name).ravel() for name, own in (("a", first), ("b", boost)))
    total = a * (a / 25 + 3) / 5 + b * (b / 3 + 3) / 5 if "EQD2" in require else a + b
    value = boost.metric("Rectum", require.split(" <")[0])
    assert 0.97 * most < value <= most and boost.summary["verdict"]["limits"][0]["met"]
    assert 0.85 * most < (total[rectum].mean() / 1.03 if "mean" in require else total[rectum].max()) <= most
    assert np.median(b[first.case.structures["PTV"]]) == pytest.approx(21, rel=0.05) and b.max() < 1.2 * 21


def test_goals_are_of_the_sum_unless_they_say_otherwise(first):
    job = PELVIS | {"prescription": {"PTV": 20}, "delivery": {"fractions": 10}, "prior": {"dose": first}}
    free = bixel.run(job)
    wanted = {"Dmean BED(3)": 0.95, "gEUD(8)": 0.98, "D30%": 0.93}
    goals = [
        {"structure": "Bladder", "require": f"{m} <= {share * free.metric('Bladder', m):.2f} Gy"}
        for m, share in wanted.items()
    ]
    result = bixel.run(job | {"goal": [*goals, {"structure": "PTV", "require": "Dmax <= 22 Gy", "prior": False}]})
    assert result.summary["verdict"]["met"], result.summary["verdict"]["goals"]
    assert result.metric("PTV", "D50%") == pytest.approx(70, rel=0.04)
    with pytest.raises(bixel.InputError, match="number of fractions"):
        bixel.run(job | {"prior": {"dose": first.dose}, "goal": goals})


@pytest.fixture(scope="module")
def slab(tmp_path_factory):
    masks = {"All": np.ones((4, 4, 4), dtype=bool)}
    keys = {"density": 1.0 * masks["All"], "spacing_mm": (3, 3, 3), "masks": masks}
    return bixel.Case.from_arrays(tmp_path_factory.mktemp("slab") / "c.zarr", **keys)


def test_eqd2_and_bed_add_up_course_by_course(slab):
    courses = [bixel.evaluate(slab, np.full(slab.shape, gy), fractions=n) for gy, n in ((50, 25), (21, 3))]
    seen = bixel.evaluate(slab, courses)
    found = [
        seen.metric("All", metric)
        for metric in ("Dmax EQD2(3)", "Dmean EQD2(3)", "D50% BED10", "V90Gy EQD2(3)", "Dmean")
    ]
    assert found == pytest.approx([92, 92, 60 + 35.7, 100, 71])


def test_models_match_worked_examples(tmp_path):
    case = tiny_case(tmp_path / "c.zarr")  # its PTV is the voxels from 5 to 34

    def metric(name, *doses):
        return bixel.evaluate(case, np.resize(doses, 75), fractions=20).metric("PTV", name)

    assert metric("NTCP(76.9, 0.13, 0.09)", 76.9) == pytest.approx(0.5) == metric("TCP(60, 2)", 60.0)
    # Half the organ at a dose is as the whole of it at that dose times 0.5ⁿ.
    assert metric("NTCP(76.9, 0.13, 0.09)", 70.0, 0) == pytest.approx(stats.norm.cdf(70 * 0.5**0.09, 76.9, 0.13 * 76.9))
    assert (metric("TCP(60, 2)", 60.06) - metric("TCP(60, 2)", 59.94)) / 0.002 == pytest.approx(2, rel=1e-3)
    assert metric("TCP(60, 2)", 55.0, 70) == pytest.approx(
        math.sqrt(metric("TCP(60, 2)", 55.0) * metric("TCP(60, 2)", 70.0))
    )
    assert metric("gEUD(2)", 30.0, 40) == pytest.approx(50 / math.sqrt(2))
    assert metric("gEUD(a = -1) EQD2(2)", 80.0, 40) == pytest.approx(2 / (1 / 120 + 1 / 40))
    for bad in ("NTCP(76.9, 0.13)", "gEUD(0)", "TCP(60, x)"):
        with pytest.raises(bixel.InputError, match="parameters"):
            metric(bad, 1.0)


@pytest.mark.parametrize(
    ("structure", "metric", "factor"), [("Rectum", "NTCP(50, 0.13, 0.3)", 0.5), ("PTV", "TCP(50, 2)", 1.1)]
)
def test_a_model_steers(first, structure, metric, factor):
    require = f"{metric} {'>=' if factor > 1 else '<='} {100 * factor * first.metric(structure, metric):.3g}%"
    result = bixel.run(PELVIS | {"prescription": {"PTV": 50}, "goal": {"structure": structure, "require": require}})
    assert result.summary["verdict"]["met"], result.summary["verdict"]["goals"]


@pytest.mark.parametrize("linear", [False, True])
def test_each_voxel_may_have_its_own_dose(tmp_path, linear):
    case, matrix = tiny_case(tmp_path / "c.zarr"), sparse.hstack(matrices()).toarray()
    wanted, ptv = matrix @ np.linspace(1, 9, 20), case.structures["PTV"]
    term = {"structure": "PTV", "dose": wanted, "under": 1, "over": 1, "power": 1 if linear else 2}
    job = {"case": case, "objective": term} | ({"method": "robust", "robust": {"dose_error": 1e-6}} if linear else {})
    np.testing.assert_allclose(bixel.run(job).dose[ptv], wanted[ptv], rtol=0.02)
    result = bixel.run(job | {"limit": {"structure": "PTV", "max": 0.8 * wanted}})
    assert -0.05 < (result.dose - 0.8 * wanted)[ptv].max() <= 0.011 and result.summary["verdict"]["met"]


def test_mimicking_needs_no_prescription_and_does_no_worse(first, tmp_path):
    result = bixel.run(PELVIS | {"mimic": {"dose": first}, "output": tmp_path / "run"})
    assert (
        result.summary["verdict"]["dose"] == "delivered"
        and "reference dose" in (tmp_path / "run/report.html").read_text()
    )
    assert result.metric("PTV", "D95%") > first.metric("PTV", "D95%") - 0.5
    assert all(result.metric(name, "Dmean") < first.metric(name, "Dmean") + 0.5 for name in ("Rectum", "Bladder"))
    with pytest.raises(bixel.InputError, match="misses the targets"):
        bixel.run(PELVIS | {"mimic": {"dose": np.roll(first.dose, first.dose.shape[2] // 2, axis=2)}})


def test_an_openkbp_cube_is_placed_by_its_layout_and_warned_of_without(data, tmp_path):
    with tarfile.open(data / "openkbp" / "cohort.tar.xz") as archive:
        archive.extractall(tmp_path, [own for own in archive if "pt_202" in own.name], filter="data")
    case, cube = bixel.import_case(tmp_path / "pt_202", tmp_path / "c.zarr"), np.zeros(128**3)
    listed = np.loadtxt(tmp_path / "pt_202/dose.csv", delimiter=",", skiprows=1)
    cube[listed[:, 0].astype(int)] = listed[:, 1]
    placed = case.dose(cube.reshape(128, 128, 128, 1), layout="openkbp")
    np.testing.assert_allclose(placed, case.dose(tmp_path / "pt_202/dose.csv"), atol=1e-3)
    with pytest.warns(bixel.InputWarning, match='misses the targets.*layout = "openkbp"'):
        case.dose(np.roll(placed, placed.shape[2] // 2, axis=2))


@pytest.mark.parametrize("keys", [{}, {"shape": (20, 64, 64)}, {"spacing_mm": 3, "shape": (48, 48, 48)}])
def test_arrays_are_aligned(first, keys):
    arrays, case = first.arrays(**keys), first.case
    inside = arrays.masks["PTV"]
    assert arrays.hu.shape == arrays.dose.shape == inside.shape == keys.get("shape", case.shape)
    centre = arrays.affine @ [*np.argwhere(inside).mean(axis=0), 1]
    np.testing.assert_allclose(centre[:3], case.grid.points_mm(case.structures["PTV"]).mean(axis=0), atol=1.5)
    assert arrays.dose[inside].mean() == pytest.approx(first.metric("PTV", "Dmean"), rel=0.01)
    assert abs(arrays["hu"][inside].mean()) < 60
