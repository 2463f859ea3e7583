"""Batch scripts, keys, listening sockets, and the rules by which workers are replaced."""

import json
import os
import pwd
import stat
import subprocess
import sys
from dataclasses import replace

import dask
import distributed
import psutil
import pytest

from bixel.datasets.errors import InputError
from bixel.schedulers import queue
from bixel.schedulers.connect import open_cluster
from bixel.schedulers.fleet import Fleet
from bixel.schedulers.network import tunnel
from bixel.schedulers.resources import seconds
from bixel.schedulers.scripts import driver_script, worker_script
from bixel.schedulers.settings import ClusterSettings

AWKWARD = """a b's "c" $HOME `id` 100%j;"""
ME = pwd.getpwuid(os.getuid()).pw_name
ECHO = "import json, os, sys; json.dump([sys.argv[1:], dict(os.environ)], open(os.environ['SEEN'], 'w'))"


def through_bash(script, tmp_path):
    """The arguments and the environment that reach the script's command."""
    seen = tmp_path / "seen.json"
    subprocess.run(["bash"], input=script, text=True, check=True, env=os.environ | {"SEEN": str(seen)})
    return json.loads(seen.read_text())


def fake_command(folder, name, body):
    (folder / name).write_text(f"#!/bin/sh\n{body}\n")
    (folder / name).chmod(0o755)


@pytest.mark.parametrize("kind", ["slurm", "pbs"])
def test_awkward_text_reaches_the_driver_unchanged(kind, tmp_path):
    (folder := tmp_path / AWKWARD).mkdir()
    settings = ClusterSettings(kind, prologue=("export SUM=$((1 + 2))",))
    script = driver_script(settings, [sys.executable, "-c", ECHO, AWKWARD], folder, {"BIXEL_CACHE": AWKWARD})
    assert "--output=driver.log" not in script  # SLURM would expand the folder's %j, and fail to start the job
    arguments, environment = through_bash(script, tmp_path)
    assert (arguments, environment["BIXEL_CACHE"], environment["SUM"]) == ([AWKWARD], AWKWARD, "3")


@pytest.mark.parametrize("kind", ["slurm", "pbs"])
def test_awkward_text_reaches_a_worker_unchanged(kind, tmp_path):
    folder = tmp_path / AWKWARD
    settings = ClusterSettings(kind, interface="eth0", worker_interface="ib 0", walltime="00:10:00")
    with dask.config.set({f"jobqueue.{kind}.python": f'{sys.executable} -c "{ECHO}"'}):
        script = worker_script(settings, folder)
    assert not folder.exists()
    folder.mkdir()
    arguments, _ = through_bash(script, tmp_path)
    after = dict(zip(arguments, arguments[1:], strict=False))  # noqa: RUF007
    assert after["--tls-key"] == str(folder / "keys" / "key.pem")
    assert after["--interface"] == "ib 0"
    assert 300 < int(after["--lifetime"][:-1]) + int(after["--lifetime-stagger"][:-1]) < 600


def test_what_a_script_cannot_carry_is_refused(tmp_path):
    with pytest.raises(InputError, match="line break"):
        worker_script(ClusterSettings("slurm"), tmp_path / "two\nlines")
    with pytest.raises(InputError, match="quote"):
        worker_script(ClusterSettings("pbs", account="it's"), tmp_path)


def test_the_table_overrides_the_jobqueue_configuration_and_that_the_defaults(tmp_path):
    with dask.config.set(jobqueue__slurm__queue="theirs", jobqueue__slurm__account="lab", jobqueue__slurm__cores=6):
        lines = worker_script(ClusterSettings("slurm", queue="ours"), tmp_path).splitlines()
    assert {f"#SBATCH {line}" for line in ("-p ours", "-A lab", "--cpus-per-task=6", "-t 01:00:00")} <= set(lines)


@pytest.mark.parametrize(
    ("syntax", "line"), [("pro", "select=1:ncpus=3:mem=2048mb"), ("torque", "nodes=1:ppn=3,mem=2048mb")]
)
def test_pbs_resource_syntax(syntax, line, tmp_path):
    settings = ClusterSettings("pbs", cores=3, memory="2GiB", walltime="1-02:00:00", pbs_syntax=syntax)
    assert {f"#PBS -l {line}", "#PBS -l walltime=26:00:00"} <= set(worker_script(settings, tmp_path).splitlines())


def test_walltimes_are_read_as_each_batch_system_does():
    assert [seconds("slurm", text) for text in ("30", "30:10", "1-2", "1:00:05")] == [1800, 1810, 93600, 3605]
    assert seconds("pbs", "30") == 30


def test_only_job_ids_reach_the_batch_system(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert queue.job_states("slurm", ["7"]) == {"7": "unknown"}
    with pytest.raises(InputError, match="no sbatch"), open_cluster(ClusterSettings("slurm"), tmp_path, print):
        pass
    fake_command(tmp_path, "scancel", f'echo "$@" > {tmp_path}/asked')
    fake_command(tmp_path, "squeue", f"echo 12 R {ME} bixel-worker")
    queue.cancel_jobs("slurm", ["--user=root", "12", "", None, "3 4"])
    assert (tmp_path / "asked").read_text() == "12\n"


def test_qstat_with_shortened_ids(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    rows = "1.head-n* bixel-worker me 00:00:01 R workq\n2.head-n* bixel-worker me 0 Q workq"
    fake_command(tmp_path, "qstat", f"echo '{rows}'; echo 'qstat: Unknown Job Id 3.head-node' >&2; exit 153")
    states = queue.job_states("pbs", [f"{number}.head-node" for number in (1, 2, 3)])
    assert list(states.values()) == ["running", "queued", "gone"]


def test_a_compute_node_is_reached_through_the_login_node(monkeypatch):
    monkeypatch.setenv("LOGNAME", "me")
    monkeypatch.setenv("PBS_O_HOST", "login1")
    assert tunnel(8787, "node7") == "ssh -L 8787:127.0.0.1:8787 -N -J me@login1 me@node7"
    assert "-J" not in tunnel(8787, "login1")


def test_worker_processes_are_private_and_leave_nothing(tmp_path):
    def listening():
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        return {c.laddr for process in processes for c in process.net_connections() if c.status == "LISTEN"}

    before, stealing = listening(), dask.config.get("distributed.scheduler.work-stealing")
    settings = ClusterSettings(processes=True, dashboard=False)
    with open_cluster(settings, tmp_path / AWKWARD, print) as cluster:
        keys = tmp_path / AWKWARD / "keys"
        assert stat.S_IMODE(keys.stat().st_mode) == 0o700
        assert {stat.S_IMODE(path.stat().st_mode) for path in keys.iterdir()} == {0o600}
        worker = cluster.client.submit(os.getpid).result(timeout=60)
        assert worker != os.getpid()
        opened = listening() - before
        assert len(opened) >= 5  # the scheduler and the worker, each with HTTP, and the nanny
        assert {address.ip for address in opened} == {"127.0.0.1"}
        address = cluster.client.scheduler.address
        stranger = distributed.Security.temporary()
        stranger.tls_ca_file = str(keys / "certificate.pem")  # it trusts the scheduler, which must not trust it
        for target, security in ((address, stranger), (address.replace("tls", "tcp"), None)):
            with pytest.raises(OSError):
                distributed.Client(target, security=security, timeout=0.5, set_as_default=False)
    assert not keys.exists()
    assert not psutil.pid_exists(worker)
    assert dask.config.get("distributed.scheduler.work-stealing") == stealing


def test_an_existing_scheduler_outlives_the_run():
    options = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", scheduler_kwargs=options) as theirs:
        settings = ClusterSettings(theirs.scheduler_address, connect_timeout=0.5)
        for _ in range(2):
            with open_cluster(settings, None, print) as cluster:
                assert cluster.client.scheduler_info()["id"] == theirs.scheduler.id
    with pytest.raises(InputError, match="No Dask scheduler answers"), open_cluster(settings, None, print):
        pass


class Site:
    """A batch system and a clock that the test moves by hand."""

    def __init__(self, folder, serves_s=1e9, **settings):
        self.jobs, self.connected, self.busy, self.now, self.first_state = {}, set(), False, 0, "queued"
        settings = replace(ClusterSettings("slurm"), **settings)
        self.fleet = Fleet(settings, self, lambda: (set(self.connected), self.busy), folder, lambda _: None, serves_s)

    def start(self, name):
        self.jobs[name] = self.first_state
        return name

    def states(self, ids):
        return {job: self.jobs.get(job, "gone") for job in ids}

    def reason(self, job):
        return "Priority", False

    def stop(self, ids):
        for job in ids:
            self.jobs.pop(job, None)
            self.connected.discard(job)

    def connect(self):
        self.jobs, self.connected = dict.fromkeys(self.jobs, "running"), set(self.jobs)

    def wait(self, duration):
        for _ in range(duration):
            self.now += 1
            self.fleet.tend(self.now)
        return len(self.jobs)


def test_waiting_is_no_error_but_running_unconnected_is(tmp_path):
    site = Site(tmp_path, connect_timeout=100)
    assert site.wait(1000) == 1
    (name,) = site.jobs
    site.jobs[name] = "running"
    (tmp_path / f"{name}.log").write_text("no route to host")
    site.wait(95)
    with pytest.raises(InputError, match="no route to host"):
        site.wait(70)


def test_workers_that_keep_dying_are_an_error(tmp_path):
    site = Site(tmp_path)
    site.first_state = "gone"
    with pytest.raises(InputError, match="3 workers in a row"):
        site.wait(30)


def test_lost_and_ageing_workers_are_replaced(tmp_path):
    site = Site(tmp_path, serves_s=100, workers=2)
    site.wait(1)
    for _ in range(5):
        site.connect()
        site.wait(1)
        site.stop([min(site.jobs)])
        assert site.wait(3) == 2
    site.connect()
    assert site.wait(105) == 4  # the successors wait while the old ones still work


def test_an_adaptive_count_holds_between_phases(tmp_path):
    site = Site(tmp_path, workers=3, min_workers=1)
    assert site.wait(10) == 1
    site.connect()
    first, site.busy = set(site.jobs), True
    assert site.wait(5) == 3
    site.busy = False
    assert site.wait(30) == 3
    site.wait(60)
    assert set(site.jobs) == first
