"""The search over continuous beam angles, against SciPy's linear programs and exhaustive search."""

import numpy as np
import pytest
from plans import command, prepare, tiny_case, tiny_job, write_job
from scipy import optimize, sparse

import bixel
from bixel.datasets.errors import InputError
from bixel.pipeline.job.method import demos
from bixel.pipeline.methods.angles.space import AngleSpace
from bixel.pipeline.study.directions import Directions
from bixel.workers.tasks import beams as dose

PROBLEM = demos()["angles"][1] | {"grid_mm": 8, "beams": {"full_kernels": False}}


def problem(limit=None, **search):
    limits = [{"structure": "Target", "min": 60, **(limit or {})}]
    return PROBLEM | {"limit": limits, "search": PROBLEM["search"] | search}


@pytest.fixture(scope="module")
def client():
    with bixel.Client() as started:
        yield started


def linear_program(result, alpha, most=None):
    """Problem 3.7 as the thesis writes it, for the result's beams."""
    matrix, voxels = sparse.hstack([result.case.matrix(beam) for beam in result.beams], "csr"), result.case.structures
    rest = np.setdiff1d(voxels["Body"], np.r_[voxels["Target"], voxels["Organ"]])
    cost = sum(matrix[rows].mean(axis=0) for rows in (voxels["Target"], voxels["Organ"], rest))
    target, n = matrix[voxels["Target"]].toarray(), matrix.shape[1]
    rows = [(-target, -60), *[(np.eye(n) - (alpha or 0) / n, 0)] * bool(alpha), *[(target, most)] * bool(most)]
    return optimize.linprog(
        cost, np.vstack([a for a, _ in rows]), np.concatenate([np.full(len(a), b) for a, b in rows])
    )


@pytest.mark.parametrize(("alpha", "most"), [(None, None), (1.5, None), (4, 85)], ids=["3.2", "3.7", "3.3"])
def test_the_lower_level_is_the_thesis_linear_program(client, alpha, most):
    result = client.submit(problem({"max": most}, alpha=alpha, max_evaluations=3)).result()
    assert result.objective == pytest.approx(linear_program(result, alpha, most).fun, rel=1e-5)
    assert result.summary["angles"]["value"] == pytest.approx(result.objective, rel=1e-5)
    assert result.dose.ravel()[result.case.structures["Target"]].min() > 59.999
    assert all(limit["met"] for limit in result.summary["limits"])


def test_limits_that_cannot_be_met_give_a_finite_value_and_say_so(client):
    result = client.submit(problem({"max": 60.1}, max_evaluations=4)).result()
    assert linear_program(result, 4, 60.1).status == 2
    assert result.objective < result.summary["angles"]["value"] < np.inf
    assert result.summary["worst_violation"] > 0.01 and any("NOT meet" in text for text in result.summary["warnings"])


@pytest.mark.parametrize("algorithm", ["ecam", "annealing"])
@pytest.mark.slow
def test_the_search_comes_near_the_best_of_a_grid(client, algorithm):
    def value(angle):
        job = problem(fixed=[180, 300], ranges=[[0, 120]], max_evaluations=1)
        job["beams"] = {"gantry": angle, "full_kernels": False}
        return client.submit(job).result().objective

    result = client.submit(
        problem(fixed=[180, 300], ranges=[[0, 120]], max_evaluations=40, algorithm=algorithm)
    ).result()
    best, facts = min(map(value, range(0, 121, 10))), result.summary["angles"]
    assert result.objective < (1.005 if algorithm == "ecam" else 1.02) * best
    assert {180, 300} <= {beam.gantry for beam in result.beams}
    assert len({tuple(sample["gantry"]) for sample in facts["samples"]}) == len(facts["samples"])
    assert facts["lower_bound"] is None if algorithm == "annealing" else facts["lower_bound"] <= best


def test_fmo_as_the_lower_level_stores_only_the_chosen_beams(client, tmp_path, monkeypatch):
    case, computed, matrix = (
        bixel.import_case("phantom:cylinder", tmp_path / "case.zarr", grid_mm=8),
        [],
        dose.dose_matrix,
    )
    monkeypatch.setattr(dose, "dose_matrix", lambda *given: computed.append(given[2].axes.tobytes()) or matrix(*given))
    job = {"case": case, "beams": {"beamlet_mm": 10}, "goal": [{"structure": "Organ", "require": "Dmax < 99 Gy"}]}
    search = {"count": 3, "max_evaluations": 30, "resolution": 30}
    result = client.submit(job | {"method": "angles", "search": search}).result()
    assert len(case.beams) <= 3 and len(computed) <= 2 * 12 + 3  # two threads may meet on one angle
    chosen, even = (
        client.submit(job | {"beams": {"beamlet_mm": 10, "gantry": gantry}}).result().objective
        for gantry in ([beam.gantry for beam in result.beams], [0, 120, 240])
    )
    assert result.objective == pytest.approx(chosen, rel=0.02) and result.objective < 1.02 * even


def test_a_wrong_constant_is_reported(client):
    summary = client.submit(problem(lipschitz=1e-4, max_evaluations=8)).result().summary
    assert not summary["angles"]["certified"] and any("contradicts" in text for text in summary["warnings"])
    assert client.submit(problem(lipschitz=1e3, max_evaluations=8)).result().summary["angles"]["certified"]


def test_non_coplanar_beams_keep_clear():
    study = prepare(bixel.Job(method="angles", case="phantom:cylinder", search={"count": 3, "noncoplanar": True}))
    space = AngleSpace(study.job.search, Directions(study.case, study.candidates[0].optics, study.job.search))
    points = np.random.default_rng(0).uniform(*space.bounds.T, (300, 6))
    gantry, couch = np.radians([beam for x in points for beam in space.beams(x)]).T
    assert space.chains == [[0, 1, 2]] and np.degrees(couch).max() > 45
    assert np.degrees(np.abs(couch[np.cos(gantry) < 0])).max() <= 20
    # The cylinder ends 32 mm from the target's end, and its side is at least 49 mm further out.
    assert np.degrees(np.arcsin(np.abs(np.sin(gantry) * np.sin(couch)))).max() < np.degrees(np.arctan(32 / 49))
    assert space.beams(points[0]) == space.beams(points[0][[2, 0, 1, 5, 3, 4]])


def test_a_search_that_ran_out_of_time_resumes_and_is_reported(tmp_path, capsys):
    job = problem(max_evaluations=20, noncoplanar=True, gap=0)
    path = write_job(tmp_path / "job.toml", job | {"solver": {"time_limit": 1e-3}})
    assert command(capsys, "run", path).status == 0
    first = bixel.Result.open(tmp_path / "runs" / "job").summary
    assert command(capsys, "run", write_job(path, job), "--resume").status == 0
    second = bixel.Result.open(tmp_path / "runs" / "job").summary
    before, after = first["angles"]["samples"], second["angles"]["samples"]
    assert first["solver"]["reason"] == "time_limit" and len(before) < len(after) == 20
    assert [59.5, 299.5] in [sample["gantry"] for sample in before]
    assert after[: len(before)] == before and second["angles"]["value"] <= first["angles"]["value"]
    assert 'id="angles"' in (tmp_path / "runs" / "job" / "report.html").read_text(encoding="utf-8")
    assert prepare(bixel.Job.load(tmp_path / "runs" / "job" / "job.toml")).job.search.ranges == [[0, 119], [240, 359]]


@pytest.mark.slow
def test_annealing_that_began_with_no_polish_resumes_with_it(tmp_path, capsys):
    job, folder = problem(algorithm="annealing", max_evaluations=20), tmp_path / "runs" / "job"
    earlier = job | {"search": job["search"] | {"polish": False}, "solver": {"time_limit": 1e-3}}
    assert command(capsys, "run", write_job(tmp_path / "job.toml", earlier)).status == 0
    before = bixel.Result.open(folder).summary["angles"]["samples"]
    assert command(capsys, "run", write_job(tmp_path / "job.toml", job), "--resume").status == 0
    after = bixel.Result.open(folder).summary["angles"]["samples"]
    assert after[: len(before)] == before and len(before) < len(after) == 20
    assert bixel.Job.load(folder / "job.toml").search.polish


@pytest.mark.parametrize(
    ("search", "words"),
    [
        ({"ranges": [[100, 20]]}, "reversed"),
        ({"ranges": [[20, 20]]}, "empty"),
        ({"count": 7, "ranges": None, "noncoplanar": True}, "12 variables.*add-drop"),
        ({"lipschitz": 0}, "lipschitz must be greater than 0"),
        ({"count": 6}, "2 ranges for 5 free beams"),
        ({"radius": 2}, "unknown key 'radius'"),
        ({"lower_level": "fmo"}, "belongs to the linear program"),
    ],
)
def test_bad_searches_are_refused(search, words):
    with pytest.raises(InputError, match=words):
        prepare(bixel.Job(**problem(**search)))


@pytest.mark.parametrize(
    ("beams", "words"), [({"gantry": [180, 300]}, "outside its range"), ({"couch": 15}, "noncoplanar")]
)
def test_a_start_that_the_search_cannot_take_is_refused(beams, words):
    with pytest.raises(InputError, match=words):
        prepare(bixel.Job(**problem() | {"beams": beams}))


def test_directions_that_are_not_allowed_are_warned_of(client):
    search = {
        "fixed": [90],
        "fixed_couch": [90],
        "ranges": [[150, 210]],
        "couch_ranges": [[40, 60]],
        "noncoplanar": True,
    }
    warnings = " ".join(client.submit(problem(**search, max_evaluations=2)).result().summary["warnings"])
    assert "fixed beam at gantry 90°, couch 90°" in warnings and "outside its range" in warnings


def test_a_case_without_a_ct_and_a_quadratic_cost_are_refused(tmp_path):
    with pytest.raises(InputError, match="no CT"):
        prepare(bixel.Job(**tiny_job(tiny_case(tmp_path / "case.zarr").path, method="angles", search={"count": 2})))
    with pytest.raises(InputError, match="power = 1"):
        prepare(bixel.Job(**problem(lower_level="lp") | {"objective": []}))
