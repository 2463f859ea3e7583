"""An objective that is a user's Python function."""

import sys
import threading
import types

import numpy as np
import pytest
from plans import STRUCTURES, VOXELS, command, matrices, tiny_case, tiny_job
from scipy import optimize, sparse

import bixel
from bixel.pipeline.job.method import METHOD_NAMES
from bixel.workers.matrices.block_matrix import BlockMatrix


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return tiny_case(tmp_path_factory.mktemp("function") / "tiny.zarr").path


def mimic(wanted):
    def squares(dose):
        return np.mean((dose - wanted) ** 2), 2 * (dose - wanted) / len(dose)

    return squares


def with_function(case, function, **keys):
    return {"case": case, "objective": [{"structure": "PTV", "dose": 50, "function": function}]} | keys


@pytest.mark.parametrize(
    ("solver", "cluster"),
    [
        ({"placement": "task"}, {}),
        ({"placement": "graph"}, {"workers": 2}),
        ({"name": "projected-gradient", "tolerance": 1e-7}, {}),
        pytest.param({"placement": "graph"}, {"workers": 2, "processes": True}, marks=pytest.mark.slow),
    ],
)
def test_closures_reach_the_least_squares_optimum(case, solver, cluster):
    """Each voxel wants its own dose, so the order in which they come matters."""
    target, cord, wanted = STRUCTURES["PTV"], np.arange(35, 60), np.linspace(30, 70, 30)
    objective = [
        {"structure": "PTV", "dose": 50, "function": mimic(wanted)},
        {"structure": "Spinal Cord", "exclude": "PTV", "function": mimic(0), "weight": 0.25},
    ]
    result = bixel.run({"case": case, "objective": objective, "solver": solver, "cluster": cluster})
    whole = sparse.hstack(matrices()).toarray().astype(float)
    rows = np.vstack([whole[target] / 30**0.5, 0.5 * whole[cord] / 25**0.5])
    least = optimize.nnls(rows, np.r_[wanted / 30**0.5, np.zeros(25)])[1] ** 2
    assert whole.shape[0] == VOXELS and result.objective == pytest.approx(least, rel=1e-3)
    assert [term["label"] for term in result.summary["terms"]] == ["PTV: squares", "Spinal Cord: squares"]
    assert not any("gradient" in text for text in result.summary["warnings"])


@pytest.mark.slow
def test_on_a_working_set_it_does_what_the_same_built_in_terms_do(monkeypatch):
    def core(dose):
        geud = np.mean(dose**8) ** (1 / 8)
        return geud**2, 2 * geud * (dose / geud) ** 7 / len(dose)

    sets, restricted = [], BlockMatrix.restricted
    monkeypatch.setattr(BlockMatrix, "restricted", lambda *given: sets.append(restricted(*given)) or sets[-1])
    job = {"case": "phantom:c-shape", "grid_mm": 5, "beams": {"gantry": range(0, 360, 72), "full_kernels": False}}
    job["goal"] = [{"structure": "Core", "require": "Dmax <= 99 Gy"}]  # in place of the case's, which would steer
    own = [
        {"structure": "Target", "dose": 50, "function": mimic(50), "weight": 100},
        {"structure": "Core", "function": core},
    ]
    found = bixel.run(job | {"objective": own})
    assert any(sets)
    usual = [
        {"structure": "Target", "dose": 50, "under": 100, "over": 100},
        {"structure": "Core", "type": "geud", "a": 8, "dose": 0, "over": 1},
    ]
    expected = bixel.run(job | {"objective": usual})
    assert found.objective == pytest.approx(expected.objective, rel=2e-3)
    assert found.summary["solver"]["iterations"] < 2 * expected.summary["solver"]["iterations"]


MORE = {
    "add-drop": {"beams": {"gantry": range(0, 360, 60), "beamlet_mm": 15}, "search": {"count": 4, "time_limit": 1}},
    "angles": {"search": {"count": 4, "max_evaluations": 4}},
    "robust": {"robust": {"scenarios": [{"shift_mm": [4, 0, 0], "probability": 0.3}], "courses": 0}},
    "repair": {"limit": [{"structure": "Target", "min": 10, "max": 90}], "solver": {"max_iterations": 80}},
    "vmat": {"arc": [{}]},
}


@pytest.mark.slow
@pytest.mark.parametrize("method", [name for name in METHOD_NAMES if name not in ("conformal", "recalculate")])
def test_it_steers_each_method_that_takes_objectives(method):
    """The case has a prescription of 60 Gy, and only the function asks for 40."""
    job = {"case": "phantom:cylinder", "grid_mm": 10, "method": method, "beams": {"beamlet_mm": 15}}
    job |= {"objective": [{"structure": "Target", "dose": 45, "function": mimic(40)}], "solver": {"max_iterations": 40}}
    result = bixel.run(job | MORE.get(method, {}))
    assert result.dose.ravel()[result.case.structures["Target"]].mean() == pytest.approx(40, abs=1.5)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda d: d.mean(), "two things"),
        (lambda d: (d, d.mean()), "one number first"),
        (lambda d: (1.0, d[:3]), r"shape, \(30,\), not \(3,\)"),
        (lambda d: (None, d), "a real number"),
        (lambda d: (np.nan, d), "value that is not finite"),
        (lambda d: (1.0, d * np.inf), "gradient that is not finite"),
        (lambda d: (-d.sum(), -np.ones(len(d))), "never be negative"),
        (lambda d: d[100], r"raised IndexError in line \d+"),
        (lambda d, lock=threading.Lock(): None, "cannot be sent to the workers"),  # noqa: B008
        (3, "must be a Python function"),
        ("numpy.mean", "holds only its name"),
    ],
)
def test_a_bad_function_is_refused_before_anything_is_written(case, function, words, tmp_path):
    with pytest.raises(bixel.InputError, match=words):
        bixel.run(with_function(case, function, output=tmp_path / "run"))
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("placement", ["task", "graph"])
def test_a_fault_in_the_middle_of_a_solve_names_the_function(case, placement):
    def fragile(dose):
        return (np.nan if dose.max() < 1 else dose @ dose), 2 * dose

    with pytest.raises(bixel.InputError, match="'fragile' gave a value that is not finite"):
        bixel.run(with_function(case, fragile, solver={"placement": placement}, cluster={"workers": 2}))


def test_a_module_that_a_worker_lacks_is_named(case, monkeypatch):
    module = types.ModuleType("my_costs")
    exec("def cost(dose): return dose @ dose, 2 * dose", vars(module))
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "my_costs", module)
        job = bixel.Job.load(with_function(case, module.cost))
    with pytest.raises(bixel.InputError, match=r"cannot be loaded on a worker .*my_costs"):
        bixel.run(job)


def test_a_wrong_gradient_earns_a_warning(case):
    result = bixel.run(with_function(case, lambda d: (np.mean((d - 50) ** 2), 2 * (d - 50))))
    assert any("does not fit its values" in text for text in result.summary["warnings"])


def test_its_run_folder_opens_and_reports_but_is_not_resumed_or_submitted(case, tmp_path, capsys):
    job = with_function(case, mimic(50), output=(folder := tmp_path / "run"))
    result = bixel.run(job, resume=True)  # there is nothing to resume yet
    assert bixel.Result.open(folder).objective == result.objective
    assert "PTV: squares" in bixel.report(folder).read_text()
    assert bixel.run(bixel.objectives(job)).objective == pytest.approx(result.objective)
    with pytest.raises(bixel.InputError, match=r"Cannot resume .* keeps no Python function"):
        bixel.run(job, resume=True)
    with pytest.raises(bixel.InputError, match="cannot hold the Python function 'squares'"):
        bixel.submit(job, "slurm", overwrite=True)
    refused = command(capsys, "run", folder / "job.toml", "--overwrite")
    assert refused.status == 2 and "holds only its name" in refused.err


def test_a_cohort_sweeps_its_weight(case, tmp_path):
    job = tiny_job(case, output=tmp_path / "runs", sweep={"objective.3.weight": [0, 1000]})
    job["objective"].append({"structure": "PTV", "function": mimic(5)})
    means = [result.metric("PTV", "Dmean") for result in bixel.run(job).results()]
    assert means[0] > 40 and means[1] < 7
    assert bixel.report(tmp_path / "runs").is_file()
