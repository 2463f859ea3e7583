"""A run that spans three hosts, which are network namespaces of this test's own, and a cut between them."""

import os
import secrets
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from holding import Hold, until
from plans import tiny_case, tiny_job, write_job
from slurm import queued_jobs, slurm  # noqa: F401

import bixel

pytestmark = pytest.mark.cluster


def ip(words):
    subprocess.run(["ip", *words.split()], check=True, capture_output=True, text=True)


@pytest.fixture
def hosts(monkeypatch):
    """A login host, whose default route is not the cluster's network, and two nodes that call that network ib0."""
    monkeypatch.setenv("PATH", f"{os.environ['PATH']}:/usr/sbin")
    login, *nodes = names = [f"bixel-{secrets.token_hex(3)}-{name}" for name in ("login", "1", "2")]
    try:
        try:
            for name in names:
                ip(f"netns add {name}")
                ip(f"-n {name} link set lo up")
            ip(f"-n {login} link add cluster0 type bridge")
            ip(f"-n {login} link add public0 type veth peer name outside")
        except (OSError, subprocess.CalledProcessError) as error:
            pytest.skip(f"network namespaces cannot be made here: {getattr(error, 'stderr', error)}")
        for device, address in (("cluster0", "10.77.0.254/24"), ("public0", "10.78.0.1/24")):
            ip(f"-n {login} address add {address} dev {device}")
            ip(f"-n {login} link set {device} up")
        ip(f"-n {login} link set outside up")
        ip(f"-n {login} route add default dev public0")
        for number, node in enumerate(nodes, 1):
            ip(f"-n {login} link add port{number} type veth peer name ib0 netns {node}")
            ip(f"-n {login} link set port{number} master cluster0 up")
            ip(f"-n {node} address add 10.77.0.{number}/24 dev ib0")
            ip(f"-n {node} link set ib0 up")
        yield names
    finally:
        for name in names if shutil.which("ip") else ():
            subprocess.run(["ip", "netns", "delete", name], check=False, capture_output=True)


def test_a_run_on_three_hosts_survives_a_partition(hosts, slurm, tmp_path, monkeypatch):  # noqa: F811
    monkeypatch.chdir(tmp_path)
    login, first, second = hosts
    case = tiny_case(tmp_path / "tiny.zarr", seed=4).path
    optimum = bixel.run(tiny_job(case)).objective
    # The private SLURM listens on the test's own loopback, so the login host's commands step back to there.
    Path("bin").mkdir()
    for name in ("sbatch", "squeue", "scancel", "scontrol"):
        Path("bin", name).write_text(
            f'#!/bin/sh\nexec nsenter --net=/proc/{os.getpid()}/ns/net {shutil.which(name)} "$@"\n'
        )
        Path("bin", name).chmod(0o755)
    # The first worker is on the first node, and has the solve to itself until the others are let onto the second.
    prologue = [
        f'test -z "$NODE" && mkdir taken && NODE=1 exec ip netns exec {first} bash "$0"',
        'until test -n "$NODE" -o -e go; do sleep 0.2; done',
        f'test -z "$NODE" && NODE=2 exec ip netns exec {second} bash "$0"',
    ]
    cluster = {"kind": "slurm", "workers": 2, "cores": 1, "memory": "1GB", "dashboard": False, "prologue": prologue}
    cluster |= {"interface": "cluster0", "worker_interface": "ib0"}
    job = write_job(Path("job.toml"), tiny_job(case, solver={"placement": "graph"}, cluster=cluster))
    hold, handle = Hold(tmp_path, monkeypatch), bixel.Handle("runs/job")
    environment = os.environ | {"PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}"}
    words = ["ip", "netns", "exec", login, sys.executable, "-m", "bixel", "run", job]
    with subprocess.Popen(words, env=environment) as driver:
        try:
            hold.reached()
            Path("go").touch()
            until(lambda: handle.logs().count("Registered to") == 2)
            assert all(f"tls://10.77.0.{host}:" in handle.logs() for host in (1, 2, 254))
            ip(f"-n {login} link set port1 nomaster")  # its packets vanish, and no connection is told
            hold.release()
            assert driver.wait(200) == 0  # Dask by itself would wait for 300 s or more
        finally:
            driver.terminate()
    assert handle.result().objective == pytest.approx(optimum, rel=1e-3)
    until(lambda: not queued_jobs(), 60)
    assert not list(tmp_path.rglob("*.pem"))
