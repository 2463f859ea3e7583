"""Other clusters, other people's jobs and other hosts' clocks, with stand-ins for the batch system's commands."""

import json
import os
import pwd
import sys
import threading
import time

import dask
import distributed
import pytest
from plans import tiny_case, tiny_job

import bixel
from bixel.datasets.errors import InputError
from bixel.pipeline.files import write_summary
from bixel.pipeline.runs import driver, heartbeat, requeue
from bixel.pipeline.runs.status import cancel_run, run_status
from bixel.pipeline.work.progress import Progress
from bixel.schedulers import queue
from bixel.schedulers.scripts import driver_script
from bixel.schedulers.settings import ClusterSettings
from bixel.schedulers.systems import SYSTEMS

ME = pwd.getpwuid(os.getuid()).pw_name


@pytest.fixture
def fake(tmp_path, monkeypatch):
    """Makes a command, and returns a function that reads its calls."""
    (folder := tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", str(folder))

    def make(name, body=""):
        (calls := folder / f"{name}.calls").touch()
        (folder / name).write_text(f'#!/bin/sh\necho "$@" >> {calls}\n{body}\n')
        (folder / name).chmod(0o755)
        return lambda: calls.read_text().splitlines()

    return make


@pytest.fixture
def run(tmp_path):
    (tmp_path / "batch" / "keys").mkdir(parents=True)
    (tmp_path / "batch" / "driver.sh").write_text("#SBATCH --job-name=mine\n")
    (tmp_path / "submission.json").write_text('{"cluster": "slurm", "job": "7"}')
    write_summary(tmp_path, {"status": "running"})
    return tmp_path


def test_a_job_is_cancelled_on_its_own_cluster(fake, run):
    fake("sbatch", "echo 'Welcome'; echo '7;far'")
    fake("squeue", f'test "$1" = --clusters=far && echo "CLUSTER: far" && echo 7 R {ME} bixel-driver')
    cancelled = fake("scancel")
    queue.cancel_jobs("slurm", [queue.submit_script("slurm", run / "batch" / "driver.sh")])
    assert cancelled() == ["--clusters=far 7"]


def test_only_ones_own_bixel_jobs_are_cancelled(fake, run):
    fake("squeue", f"echo '1 R {ME} thesis\n2 R stranger bixel-worker\n3 R {ME} bixel-worker\n4 PD {ME} mine'")
    cancelled = fake("scancel")
    queue.cancel_jobs("slurm", list("12345"), run / "batch")
    assert cancelled() == ["3 4"]


def test_a_like_job_of_another_cluster_is_left_alone(fake, run):
    (run / "batch" / queue.SITE).write_text("far")
    fake("scontrol", "echo ClusterName = near")
    fake("squeue", f'test "$1" = --clusters=far && exit 1; echo 7 R {ME} bixel-driver')
    cancelled = fake("scancel")
    queue.cancel_jobs("slurm", ["7"], run / "batch")
    assert not cancelled()


@pytest.mark.parametrize("skew", [0, -3600, 3600])
def test_a_heartbeat_counts_where_squeue_knows_nothing_whatever_the_clocks_say(fake, run, skew):
    fake("squeue", "echo 'Invalid job id specified' >&2; exit 1")
    (run / "driver.json").write_text(json.dumps({"host": "elsewhere", "beat": time.time() + skew}))
    assert run_status(run)["status"] == "running"
    os.utime(run / "driver.json", (time.time() - 600,) * 2)
    assert run_status(run)["status"] == "failed"


def test_cancel_leaves_the_keys_of_a_driver_that_still_beats(fake, run, monkeypatch):
    fake("squeue")
    monkeypatch.setattr(heartbeat, "BEAT_SECONDS", 0.3)
    had_keys = []

    def far_driver():  # on a file system that dates files by their writer's clock
        while not (run / "cancel").exists() and (run / "batch" / "keys").exists():
            beat()
            time.sleep(0.02)
        had_keys.append((run / "batch" / "keys").exists())

    def beat():
        (run / "next").write_text(json.dumps({"host": "elsewhere", "beat": time.time() - 3600}))
        os.utime(run / "next", (1, 1))
        (run / "next").replace(run / "driver.json")

    beat()
    (thread := threading.Thread(target=far_driver, daemon=True)).start()
    assert cancel_run(run)["status"] == "cancelled"
    thread.join()
    assert had_keys == [True]


def test_a_driver_that_gets_nowhere_does_not_submit_itself_for_ever(fake, run):
    fake("squeue", "echo R")
    submitted = fake("sbatch", "echo 8")
    (stop := threading.Event()).set()
    for reached in (1, 1, 1, 2, 2, 2):
        with pytest.raises(requeue.HandedOver):
            requeue.hand_over(run, stop, reached, Progress())
    with pytest.raises(InputError, match="driver_walltime"):
        requeue.hand_over(run, stop, 2, Progress())
    (run / "cancel").touch()
    requeue.hand_over(run, stop, 3, Progress())
    assert len(submitted()) == 6


def test_pbs_says_why_a_job_can_never_run(fake):
    fake("qstat", r"printf 'Job Id: 7\n    comment = Can Never Run: Insufficient amo\n\tunt of ncpus\n    x = 1\n'")
    assert queue.waiting_reason("pbs", "7") == ("Can Never Run: Insufficient amount of ncpus", True)


@pytest.mark.parametrize(
    ("syntax", "line", "width"),
    [("pro", "select=1:ncpus=1:mem=1024mb+32:ncpus=16:mem=2048mb", 1), ("torque", "nodes=1:ppn=1+32:ppn=16,", 16)],
)
def test_a_pbs_allocation_has_a_chunk_for_each_worker(syntax, line, width, tmp_path, monkeypatch):
    sizes = {"workers": 32, "cores": 16, "memory": "2GiB", "driver_memory": "1GiB"}
    settings = ClusterSettings("pbs", allocation=True, pbs_syntax=syntax, **sizes)
    assert f"#PBS -l {line}" in driver_script(settings, ["true"], tmp_path, {})
    slots = ["head", *(f"node{worker // 2}" for worker in range(32) for _ in range(width))]
    (tmp_path / "nodes").write_text("\n".join(slots))
    monkeypatch.setenv("PBS_NODEFILE", str(tmp_path / "nodes"))
    places = [slots[int(SYSTEMS["pbs"].on_node(settings, place, 0)[2])] for place in range(32)]
    assert places == [f"node{worker // 2}" for worker in range(32)]


def test_the_wait_for_a_worker_is_no_part_of_the_solve(tmp_path):
    """The solver's seconds set how often it hands back for a checkpoint."""
    job = tiny_job(tiny_case(tmp_path / "tiny.zarr").path, solver={"placement": "graph", "max_iterations": 2})
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "processes": False}
    with (
        distributed.LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as dask_client,
        bixel.Client(dask_client) as client,
    ):
        handle = client.submit(job)
        time.sleep(2)
        arrived = time.monotonic()
        cluster.scale(1)
        assert handle.result().history["seconds"][-1] <= time.monotonic() - arrived


@pytest.mark.parametrize(
    ("kind", "answer", "job"),
    [
        ("pbs", "Request 90417.login1 submitted to queue: batch.", "90417.login1"),
        ("pbs", "You have 3.5 hours left. It is 12.head.site.org.", "12.head.site.org"),
        ("slurm", "2 of 50 slots used. Submitted batch job 41", "41"),
        ("slurm", "Submitted batch job 41 on cluster far", "41;far"),
    ],
)
def test_an_id_is_found_within_a_sentence(fake, run, kind, answer, job):
    fake(SYSTEMS[kind].submit, f"echo '{answer}'")
    assert queue.submit_script(kind, run / "batch" / "driver.sh") == job


@pytest.mark.parametrize("status", [0, 1])
def test_a_job_that_a_wrapper_queued_without_saying_is_never_left_behind(fake, run, status):
    script, cancelled = run / "batch" / "driver.sh", fake("scancel")
    fake("sbatch", f"echo Thank you; exit {status}")
    fake(
        "squeue",
        f'case "$*" in *%o*) echo "8 /other.sh"; echo "9 {script.parent}/./driver.sh";; *) echo 9 PD {ME} mine;; esac',
    )
    if status:
        with pytest.raises(InputError, match="refused"):
            queue.submit_script("slurm", script)
    else:
        assert queue.submit_script("slurm", script) == "9"
    assert cancelled() == ["9"] * status


def test_torques_shortened_name_is_known(fake, run):
    (run / "batch" / "worker.sh").write_text("#PBS -N head-neck-cohort-2026\n")
    fake("qstat", f"echo '12.head ...k-cohort-2026 {ME} 0 Q batch\n13.head ...er-long-thesis {ME} 0 Q batch'")
    assert queue.job_states("pbs", ["12.head", "13.head"], run / "batch") == {"12.head": "queued", "13.head": "gone"}


@pytest.mark.parametrize(
    ("keys", "line"), [({}, "ncpus=8,mem=9GB,arch=x"), ({"driver_memory": "1GiB"}, "ncpus=1,mem=1024mb,arch=x")]
)
def test_the_driver_follows_the_sites_own_request(tmp_path, keys, line):
    site = {"resource-spec": "ncpus=8,mem=9GB,arch=x", "python": "box run python"}
    with dask.config.set({f"jobqueue.pbs.{key}": value for key, value in site.items()}):
        script = driver_script(ClusterSettings("pbs", **keys), [sys.executable, "-V"], tmp_path, {})
    assert f"#PBS -l {line}\n" in script and "select" not in script and "exec box run python -V" in script


def test_a_surplus_driver_leaves_a_live_run_alone(run, monkeypatch):
    monkeypatch.setattr(driver, "locked", lambda folder, patience: heartbeat.locked(folder, 0.1))
    with heartbeat.locked(run), pytest.raises(InputError, match="Another run"):
        job = bixel.Job.load({"case": "phantom:c-shape", "output": run})
        driver.drive(job, None, Progress(), threading.Event(), "queued")
    assert json.loads((run / "summary.json").read_text())["status"] == "running"
