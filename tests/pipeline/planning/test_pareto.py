"""Pareto plans against Clarabel, their blends against NumPy, and their sliders in a real browser."""

# ruff: noqa: F811
import shlex

import cvxpy
import numpy as np
import pytest
from browser import browser, console_errors  # noqa: F401
from plans import command
from report_pages import find, pixels, settle, texts
from scipy import sparse
from selenium.webdriver import Keys
from selenium.webdriver.support.wait import WebDriverWait

import bixel
from bixel.solvers.search.sandwich import Sandwich, with_least

BETWEEN = ["Rectum Dmean", "Bladder Dmean", "PTV D98%"]
JOB = {
    "case": "phantom:prostate",
    "grid_mm": 8,
    "prescription": {"PTV": 78},
    "goal": [{"structure": "Rectum", "require": "V50Gy <= 35%"}, {"structure": "PTV", "require": "D50% >= 76 Gy"}],
    "pareto": {"between": BETWEEN, "plans": 5},
}


@pytest.mark.parametrize("metrics", [2, 3, 5])
def test_the_gap_bounds_how_far_blends_are_from_a_sphere_and_closes(metrics):
    """The least w·y on a unit ball is −|w|, at −w/|w|."""
    weights, gaps = list(with_least(np.eye(metrics))), []
    tried = np.random.default_rng(0).dirichlet(np.full(metrics, 3), 300)
    for _ in range(10):
        costs = -np.array(weights) / np.linalg.norm(weights, axis=1, keepdims=True)
        sandwich = Sandwich(costs, np.array(weights))
        missed = ((tried @ costs.T).min(axis=1) + np.linalg.norm(tried, axis=1)) / (tried @ np.ptp(costs, axis=0))
        gaps.append(sandwich.gap())
        assert missed.max() <= gaps[-1] + 0.01
        weights.append(sandwich.next_weights())
    assert gaps[-1] < (1 - 1.2 / metrics) * gaps[0]


@pytest.mark.slow
def test_a_convex_surface_is_within_two_percent_of_clarabels(tmp_path):
    random, places = np.random.default_rng(0), np.arange(60.0)[:, None]
    doses = [np.exp(-(((places - random.uniform(10, 50, 12)) / width) ** 2)) for width in (4, 7, 10)]
    matrices = [sparse.csr_array((dose * (dose > 1e-3)).astype(np.float32)) for dose in doses]
    structures = {"Target": np.arange(22, 38), "Near side": np.arange(12, 22), "Far": np.arange(38, 48)}
    case = bixel.Case.from_matrices(tmp_path / "case.zarr", matrices, structures, ["Target"])
    job = {"case": case, "output": tmp_path / "run", "limit": [{"structure": "Target", "min": 55, "max": 62}]}
    job["objective"] = [{"structure": "Target", "dose": 55, "under": 1}]
    table = bixel.run(job | {"pareto": {"between": ["Near side Dmean", "Far Dmean"], "plans": 6}}).table
    ours = np.array([table["Near side Dmean"].to_pylist(), table["Far Dmean"].to_pylist()])
    x = cvxpy.Variable(36, nonneg=True)
    z = sparse.hstack(matrices, "csr").astype(float) @ x
    for share in np.linspace(0.05, 0.95, 7):
        cost = share * cvxpy.mean(z[12:22]) + (1 - share) * cvxpy.mean(z[38:48])
        best = cvxpy.Problem(cvxpy.Minimize(cost), [z[22:38] >= 55, z[22:38] <= 62]).solve("CLARABEL")
        assert (np.array([share, 1 - share]) @ ours).min() == pytest.approx(best, rel=0.02)
    assert all(table["met"].to_pylist())


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    return bixel.run(JOB | {"output": tmp_path_factory.mktemp("pareto") / "my choice"})


@pytest.mark.slow
def test_each_metric_has_its_best_plan_other_goals_hold_and_resuming_keeps_all(cohort):
    costs = np.array([cohort.table[name].to_pylist() for name in BETWEEN]).T * [1, 1, -1]
    assert np.all(np.diag(costs) < costs.min(axis=0) + 0.2) and np.all(np.ptp(costs, axis=0) > 1)
    assert all(cohort.table["met"].to_pylist()) and 0 <= cohort.summary["pareto"]["gap"] < 0.5
    again = bixel.run(JOB | {"output": cohort.folder}, resume=True)
    assert again.table.equals(cohort.table)


@pytest.mark.slow
def test_a_slider_shows_what_python_gives_and_its_command_delivers_that(cohort, browser, capsys, monkeypatch):
    browser.get((cohort.folder / "report.html").as_uri())
    WebDriverWait(browser, 60, 0.02).until(lambda page: find(page, "#blend.ready"))
    plane, curve = find(browser, ".plane")[0], find(browser, "#dvh path[data-run]")[-1]
    before, picture = list(map(float, texts(browser, ".sliders output"))), pixels(plane)
    drawn = curve.get_dom_attribute("d")
    find(browser, "#metric-0")[0].send_keys(Keys.PAGE_UP, Keys.PAGE_UP)
    moved = list(map(float, texts(browser, ".sliders output")))
    find(browser, ".sliders [type=checkbox]")[0].click()
    find(browser, "#metric-1")[0].send_keys(Keys.HOME)
    settle(browser)
    shown, words = list(map(float, texts(browser, ".sliders output"))), shlex.split(texts(browser, "#command")[0])
    assert moved[0] == pytest.approx(before[0] + 0.2 * np.ptp(cohort.table[BETWEEN[0]].to_pylist()), abs=0.05)
    assert shown[0] <= moved[0] + 0.02 and shown[1] <= moved[1] and console_errors(browser) == []
    assert np.abs(pixels(plane) - picture).max() > 0 and curve.get_dom_attribute("d") != drawn

    shares = {int(row): float(share) for row, share in (word.split("=") for word in words[3:])}

    def doses(name):
        return sum(share * cohort.result(row).evaluation.doses(name)[0] for row, share in shares.items())

    wanted = [doses("Rectum").mean(), doses("Bladder").mean(), np.percentile(doses("PTV"), 2)]
    assert len(shares) > 1 and shown == pytest.approx(wanted, abs=0.15)
    assert float(texts(browser, "#goals output")[0]) == pytest.approx(100 * np.mean(doses("Rectum") >= 50), abs=0.5)
    monkeypatch.chdir(cohort.folder.parent)
    assert command(capsys, *words[1:]).status == 0
    blend = bixel.Result.open("my choice-blend")
    assert [blend.metric(*name.split()) for name in BETWEEN] == pytest.approx(shown, abs=1)
    assert blend.summary["verdict"]["dose"] == "delivered"


@pytest.mark.slow
def test_a_blend_is_delivered_as_arcs(cohort):
    blend = cohort.blend({0: 1, 3: 1}, arcs=True)
    for name in ("Rectum", "Bladder", "PTV"):
        mean = np.mean([cohort.result(row).metric(name, "Dmean") for row in (0, 3)])
        assert blend.metric(name, "Dmean") == pytest.approx(mean, abs=1)
    assert np.ptp(blend.treatments[0].gantry) > 300
    for shares in ({9: 1}, {0: -1}, {}):
        with pytest.raises(bixel.InputError, match="row"):
            cohort.blend(shares)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"pareto": {"between": ["Rectum Dmean"]}}, "between"),
        ({"pareto": {"between": ["Rectum Dmean", "rectum dmean"]}}, "twice"),
        ({"pareto": {"between": BETWEEN, "plans": 2}}, "at least 3"),
        ({"sweep": {"grid_mm": [8, 10]}}, "one `case`"),
        ({"pareto": {"between": ["Rectum Dmean", "Blader Dmean"], "weights": [1, 1]}}, "Bladder"),
        ({"pareto": {"between": ["Rectum Dmean", "PTV CI"], "weights": [1, 1]}}, "cannot trade 'PTV CI'"),
    ],
)
def test_a_wrong_table_is_refused(keys, words):
    with pytest.raises(bixel.InputError, match=words):
        bixel.run(JOB | keys)
