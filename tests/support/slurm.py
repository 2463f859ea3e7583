"""A private SLURM, with its real daemons, for the tests that import the `slurm` fixture."""

import os
import shlex
import shutil
import subprocess
import tempfile

import pytest
from conftest import ROOT, missing

SCRIPT = ROOT / "deploy" / "test-slurm"


def queued_jobs():
    """The name of each job in the queue, by its id."""
    listing = subprocess.run(["squeue", "--noheader", "--format=%A %j"], capture_output=True, text=True, check=True)
    return dict(line.split(maxsplit=1) for line in listing.stdout.splitlines())


@pytest.fixture(scope="session")
def slurm():
    path = f"{os.environ['PATH']}:/usr/sbin"
    absent = [tool for tool in ("munged", "slurmctld", "slurmd", "sbatch", "qsub") if not shutil.which(tool, path=path)]
    if absent:
        missing(f"SLURM is not installed: there is no {', '.join(absent)}")
    if os.geteuid() != 0:
        missing("the private SLURM needs root")
    # Not under pytest's folder, whose name can be too long for a socket.
    with tempfile.TemporaryDirectory(prefix="slurm-") as folder, pytest.MonkeyPatch.context() as patch:
        exports = subprocess.run([SCRIPT, "start", folder], stdout=subprocess.PIPE, text=True, check=True).stdout
        try:
            for line in exports.splitlines():
                patch.setenv(*shlex.split(line)[1].split("=", 1))
            yield
        finally:
            subprocess.run([SCRIPT, "stop", folder], check=True)
