"""Whole runs against real SLURM daemons, and against PBS's commands as SLURM's wrappers provide them."""

import json
import os
import runpy
import shutil
import signal
import stat
import subprocess
import sys
import tarfile
import tomllib
from concurrent.futures import CancelledError
from pathlib import Path

import distributed
import numpy as np
import pytest
from conftest import ROOT
from disks import fill_disk
from holding import Hold, until
from plans import command, tiny_case, tiny_job, write_job
from scipy import sparse
from slurm import queued_jobs, slurm  # noqa: F401

import bixel
from bixel.datasets.anatomy.grid import Grid
from bixel.datasets.anatomy.patient import ImportedBeam, Patient
from bixel.datasets.store.case import write_case

pytestmark = pytest.mark.cluster

RUN = Path("runs/job")
SMALL = {"interface": "lo", "cores": 1, "memory": "1GB", "driver_memory": "1GB", "dashboard": False}


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return tiny_case(tmp_path_factory.mktemp("cluster") / "tiny.zarr").path


@pytest.fixture(scope="module")
def optimum(case):
    return pytest.approx(bixel.run(tiny_job(case)).objective, rel=1e-3)


@pytest.fixture(autouse=True)
def nothing_left(slurm, optimum, tmp_path, monkeypatch):  # noqa: F811
    """Each test runs in a folder with an awkward name, and must leave no batch job and no key."""
    (here := tmp_path / "it's in $HOME").mkdir()
    monkeypatch.chdir(here)
    yield
    try:
        until(lambda: not queued_jobs(), 30)  # a cancelled job takes a moment to leave
    finally:
        if left := queued_jobs():
            subprocess.run(["scancel", *left], check=False)
    assert not list(here.rglob("*.pem"))


@pytest.fixture
def job(case):
    def write(kind="slurm", placement="auto", **cluster):
        keys = tiny_job(case, solver={"placement": placement}, cluster=SMALL | {"kind": kind} | cluster)
        return write_job(Path("job.toml"), keys)

    return write


def workers():
    return [job for job, name in queued_jobs().items() if name == "bixel-worker"]


def worker_logs():
    return [path.read_text() for path in (RUN / "batch").glob("worker-*.log")]


def connected():
    return sum("Registered to" in log for log in worker_logs())


@pytest.mark.parametrize(("kind", "placement"), [("slurm", "task"), ("pbs", "graph")])
def test_a_submitted_job_reaches_the_local_objective(job, optimum, capsys, kind, placement):
    path = job("local", placement, workers=2 if placement == "graph" else 1, pbs_syntax="torque")
    script = command(capsys, "submit", path, "--cluster", kind, "--dry-run").out
    assert f"#{'SBATCH' if kind == 'slurm' else 'PBS'}" in script and not queued_jobs() and not RUN.exists()
    folder = command(capsys, "submit", path, "--cluster", kind).out.strip()
    result = bixel.Handle(folder).result(120)
    assert result.objective == optimum and result.summary["solver"]["placement"] == placement
    assert (RUN / "report.html").exists() and "Registered to" in command(capsys, "logs", folder).out


@pytest.mark.parametrize(("kind", "placement"), [("slurm", "graph"), ("pbs", "task")])
def test_a_run_outlives_its_workers(job, optimum, tmp_path, monkeypatch, kind, placement):
    hold = Hold(tmp_path, monkeypatch, "solver")
    handle = bixel.submit(job(kind, placement))
    hold.reached()
    (first,) = workers()
    subprocess.run(["scancel", first], check=True)
    until(lambda: first not in workers())
    hold.release()
    assert handle.result(120).objective == optimum and connected() == 2


def test_a_killed_driver_is_noticed_and_resumed_and_strangers_cannot_connect(
    job, optimum, tmp_path, monkeypatch, capsys
):
    hold = Hold(tmp_path, monkeypatch)
    handle = bixel.submit(job())
    hold.reached()
    assert {stat.S_IMODE(path.stat().st_mode) for path in RUN.rglob("*.pem")} == {0o600}
    address = worker_logs()[0].partition("Registered to:")[2].split()[0]
    assert address.startswith("tls://127.0.0.1:")
    for where, security in ((address, distributed.Security.temporary()), (address.replace("tls", "tcp"), None)):
        with pytest.raises(OSError):
            distributed.Client(where, security=security, timeout=1, set_as_default=False)

    os.kill(int(command(capsys, "status", RUN).out.partition("Pid:")[2].split()[0]), signal.SIGKILL)
    with pytest.raises(RuntimeError, match="driver died"):
        handle.result(60)
    hold.release()
    assert bixel.submit("job.toml", resume=True).result(120).objective == optimum
    assert "Resuming at iteration" in handle.logs()


def driver_job():
    return json.loads((RUN / "submission.json").read_text())["job"]


def test_a_requeued_driver_reads_as_queued_and_goes_on(job, optimum, tmp_path, monkeypatch):
    hold = Hold(tmp_path, monkeypatch)
    handle = bixel.submit(job())
    hold.reached()
    subprocess.run(["scontrol", "requeuehold", first := driver_job()], check=True)
    until(lambda: "JobState=PENDING" in (_record(first) or ""))
    assert handle.status() == "queued" and list(queued_jobs()) == [first] and not (RUN / "plan.zarr").exists()
    hold.release()
    subprocess.run(["scontrol", "update", f"JobId={first}", "StartTime=now"], check=True)
    subprocess.run(["scontrol", "release", first], check=True)
    assert handle.result(120).objective == optimum and "Resuming at iteration" in handle.logs()


@pytest.mark.parametrize("kind", ["slurm", "pbs"])
def test_a_driver_near_its_walltime_submits_itself_again(job, optimum, tmp_path, monkeypatch, kind):
    hold = Hold(tmp_path, monkeypatch)
    # The batch system itself would wait a minute. Only the first job is short of time.
    handle = bixel.submit(job(kind, driver_walltime="00:00:10", prologue=["test -e late && unset BIXEL_LEAVE_AT"]))
    first = driver_job()
    until(lambda: handle.status() == "running")
    Path("late").touch()
    until(lambda: driver_job() != first or handle.status() not in ("queued", "running"))
    hold.release()
    assert handle.result(120).objective == optimum and driver_job() != first


def test_scancel_ends_a_run_for_good_with_its_best_plan(job, tmp_path, monkeypatch):
    hold = Hold(tmp_path, monkeypatch)
    handle = bixel.submit(job())
    hold.reached()
    subprocess.run(["scancel", first := driver_job()], check=True)
    assert handle.result(60).summary["status"] == "cancelled" and driver_job() == first


def test_cancel_keeps_the_best_plan_of_an_adaptive_run_that_grew(job, tmp_path, monkeypatch):
    hold = Hold(tmp_path, monkeypatch, "solver")
    handle = bixel.submit(job(placement="task", min_workers=1, workers=2))
    hold.reached()
    until(lambda: len(workers()) == 2)
    handle.cancel()
    hold.release()
    result = handle.result(60)
    assert result.summary["status"] == "cancelled" and result.objective < result.history["objective"][0]


def test_a_worker_is_replaced_before_its_walltime(job, optimum, tmp_path, monkeypatch):
    hold = Hold(tmp_path, monkeypatch)
    with bixel.Client("slurm") as client:
        handle = client.submit(job(walltime="00:00:20"))  # SLURM rounds it up to a minute
        hold.reached()
        first = min(workers(), key=int)
        until(lambda: first not in (now := workers()) and now)
        assert "JobState=COMPLETED" in until(lambda: _record(first))
        hold.release()
        assert handle.result(120).objective == optimum


def _record(job_id):
    text = subprocess.check_output(["scontrol", "show", "job", job_id], text=True)
    return "COMPLETING" not in text and text


def test_one_allocation_holds_the_driver_and_the_workers(job, optimum, tmp_path, monkeypatch):
    hold = Hold(tmp_path, monkeypatch)
    handle = bixel.submit(job(placement="graph", allocation=True, workers=2))
    hold.reached()
    until(lambda: connected() == 2)
    assert list(queued_jobs().values()) == ["bixel-driver"]
    hold.release()
    assert handle.result(120).objective == optimum


def test_an_existing_scheduler_is_used_and_left_running(job, optimum, capsys):
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "processes": False}
    with distributed.LocalCluster(n_workers=1, **options) as cluster:
        assert command(capsys, "run", job(), "--cluster", cluster.scheduler_address).status == 0
        assert cluster.scheduler.transition_counter and len(cluster.scheduler.workers) == 1
    assert bixel.Result.open(RUN).objective == optimum


def test_a_queued_run_is_cancelled(job, capsys):
    handle = bixel.submit(job(directives=["--hold"]))
    assert handle.status() == "queued" and len(queued_jobs()) == 1
    assert "cancelled" in command(capsys, "cancel", RUN).out
    with pytest.raises(CancelledError):
        handle.result()


def test_a_case_three_times_a_workers_memory_solves_with_no_worker_killed(capsys):
    rng, rows, limit = np.random.default_rng(0), 160_000, 500e6
    # Beams are held in dense blocks of rows, so these few entries take much memory and little time to store.
    column = sparse.csr_array((np.arange(rows) % 16 == 0).astype(np.float32)[:, None])
    beams = [sparse.csr_array(column @ sparse.csr_array(rng.random((1, 40), dtype=np.float32))) for _ in range(64)]
    structures = {"PTV": np.arange(rows)}
    line = Grid.of((1, 1, rows), (1, 1, 1), (0, 0, 0))  # with no grid, the store would pack like rows together
    imported = [ImportedBeam(matrix, gantry) for gantry, matrix in enumerate(beams)]
    case = write_case("big.zarr", Patient("big", rows, structures, ["PTV"], line, beams=imported))
    assert sum(beam.nbytes for beam in case.beams) >= 3 * limit
    objective = [{"structure": "PTV", "dose": 50, "under": 1, "over": 1}]
    floor = 50**2 * 15 / 16  # one voxel in sixteen can be reached, and all of those alike
    keys = {"case": "big.zarr", "objective": objective, "solver": {"stop_below": 1.001 * floor}}
    path = write_job(Path("job.toml"), keys | {"cluster": SMALL | {"memory": f"{limit:.0f}B"}})
    assert command(capsys, "run", path, "--cluster", "slurm").status == 0
    assert bixel.Result.open(RUN).objective == pytest.approx(floor, rel=1e-3)
    (log,) = worker_logs()
    assert log.count("Registered to") == 1 and "memory budget" not in log
    shutil.rmtree("big.zarr")


def test_a_suspended_worker_is_replaced(job, optimum, tmp_path, monkeypatch):
    hold = Hold(tmp_path, monkeypatch, "solver")
    handle = bixel.submit(job(placement="task"))
    hold.reached()
    subprocess.run(["scontrol", "suspend", *workers()], check=True)
    until(lambda: len(list((RUN / "batch").glob("worker-*.sh"))) == 2)
    hold.release()
    assert handle.result(120).objective == optimum and connected() == 2


def test_a_killed_clients_jobs_and_keys_are_found_by_cancel(job, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("BIXEL_CACHE", str(Path("cache").resolve()))
    job(directives=["--hold"])
    program = "import bixel; bixel.Client('slurm').submit('job.toml').result()"
    with subprocess.Popen([sys.executable, "-c", program]) as owner:
        try:
            until(lambda: "for workers: JobHeld" in command(capsys, "status", RUN).out)
        finally:
            owner.kill()
    assert workers() and list(Path("cache").rglob("*.pem"))
    assert "cancelled" in command(capsys, "cancel", RUN).out


def test_the_walltime_is_the_jobs_whatever_the_environment_says(job, monkeypatch, capsys):
    monkeypatch.setenv("SBATCH_TIMELIMIT", "1")
    handle = bixel.submit(job(walltime="02:00:00", directives=["--hold", "--job-name=mine"]))
    assert "TimeLimit=02:00:00" in _record(driver_job()) and "JobHeld" in command(capsys, "status", RUN).out
    handle.cancel()


def test_a_short_soak(tmp_path, monkeypatch):
    monkeypatch.setenv("BIXEL_CACHE", str(tmp_path / "cache"))
    assert runpy.run_path(str(ROOT / "benchmarks" / "soak.py"))["soak"](2, 0, tmp_path / "soak").total() == 2


def refused(capsys, *words):
    answer = command(capsys, *words)
    assert answer.status == 2
    return answer.err


@pytest.mark.parametrize("verb", ["run", "submit"])
def test_no_sbatch(job, capsys, monkeypatch, verb):
    with monkeypatch.context() as patch:
        patch.setenv("PATH", str(Path(sys.executable).parent))
        assert "no sbatch on PATH" in refused(capsys, verb, job())


@pytest.mark.parametrize("kind", ["slurm", "pbs"])
@pytest.mark.parametrize("verb", ["run", "submit"])
def test_a_refused_queue_is_told_in_the_batch_systems_words(job, capsys, verb, kind):
    assert "invalid partition" in refused(capsys, verb, job(kind, queue="nowhere")).lower()


def test_a_bad_job_is_refused_before_anything_is_queued(case, capsys):
    path = write_job(Path("job.toml"), tiny_job(case, objective=[{"structure": "Liver", "dose": 1, "over": 1}]))
    assert "Liver" in refused(capsys, "submit", path, "--cluster", "slurm")
    assert not queued_jobs() and not RUN.exists()


def test_workers_that_never_connect_time_out_with_their_log(job, capsys):
    message = refused(capsys, "run", job(prologue=["echo no licence today", "exec sleep 600"], connect_timeout=2))
    assert "without connecting" in message and "no licence today" in message


def test_workers_that_can_never_start_end_the_run_with_the_queues_reason(job, capsys):
    assert "PartitionTimeLimit" in refused(capsys, "run", job(queue="brief", walltime="02:00:00"))
    assert "wait in the queue: PartitionTimeLimit" in (RUN / "run.log").read_text()


def test_a_bad_interface_is_quoted_from_the_workers_log(job, capsys):
    assert "'ib9' is not a valid network interface" in refused(capsys, "run", job(worker_interface="ib9"))


def test_a_store_that_workers_cannot_see(job, case, capsys):
    shutil.copytree(case, "local.zarr")
    cluster = SMALL | {"kind": "slurm", "prologue": ["mv local.zarr elsewhere.zarr"]}
    path = write_job(Path("job.toml"), tiny_job("local.zarr", cluster=cluster))
    assert "cannot see the case store" in refused(capsys, "run", path)


def test_a_full_disk_leaves_nothing_in_the_queue(job, capsys, monkeypatch):
    path = job()
    fill_disk(monkeypatch, after="checkpoint")
    assert "disk is full" in refused(capsys, "run", path)


@pytest.mark.parametrize("kind", ["slurm", "pbs"])
def test_check_tries_the_site(job, capsys, kind):
    answer = command(capsys, "check", job(kind, pbs_syntax="torque"), "--cluster", kind)
    assert answer.status == 0 and answer.out.count(" good ") == 6 and "1 of 1 runs can start" in answer.out
    assert not list(Path().glob("bixel-check-*"))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"worker_interface": "ib9"}, "has no ib9"),
        ({"prologue": ["PATH=/nowhere"]}, "Set allocation = true"),
        ({"prologue": ["echo no such module; exit 1"]}, "no such module"),
    ],
)
def test_check_names_a_sites_fault(job, capsys, keys, words):
    answer = command(capsys, "check", job(**keys), "--cluster", "slurm")
    assert answer.status == 2 and "FAULT" in answer.out and words in " ".join(answer.out.split())


def test_a_study_from_inits_sheet_ends_whole_after_a_preemption(data, capsys):
    with tarfile.open(data / "openkbp" / "cohort.tar.xz") as archive:
        archive.extractall("patients", filter="data")
    job = tomllib.loads(command(capsys, "init", "patients").out)
    job |= {"grid_mm": 8, "cluster": SMALL | {"kind": "slurm", "workers": 2, "memory": "2GB"}}
    handle = bixel.submit(write_job(Path("job.toml"), job))
    first = driver_job()
    until(lambda: (handle.progress()["done"] or 0) >= 3, 200)
    subprocess.run(["sbatch", "--partition=urgent", "--ntasks=16", "--mem=100", "--wrap=sleep 1"], check=True)
    until(lambda: handle.status() == "queued", 100)
    until(lambda: "JobState=PENDING" in (_record(first) or ""), 100)
    subprocess.run(["scontrol", "update", f"JobId={first}", "StartTime=now"], check=True)
    cohort = handle.result(600)
    assert cohort.table["status"].to_pylist() == ["done"] * 16 and driver_job() == first
    assert "was requeued" in handle.logs() and cohort.table["prescription.PTV63"].null_count > 0


def test_monte_carlo_outlives_a_killed_worker_with_the_same_dose():
    keys = {"method": "recalculate", "case": "phantom:prostate", "grid_mm": 8, "plan": "example:fields"}
    keys |= {"monte_carlo": {"uncertainty": 0.02}}
    alone = bixel.run(keys)
    handle = bixel.submit(write_job(Path("job.toml"), keys | {"cluster": SMALL | {"kind": "slurm", "memory": "2GB"}}))
    until(lambda: (RUN / "checkpoint.npz").exists())
    subprocess.run(["scancel", "--signal=KILL", "--full", *workers()], check=True)
    assert np.array_equal(handle.result(240).dose, alone.dose) and connected() == 2
