"""Locks between processes, and file systems that have none."""

import errno
import fcntl
import subprocess
import sys

import pytest

from bixel.schedulers.ledger import cluster_folder, is_abandoned
from bixel.schedulers.locks import holding, is_held


def test_a_lock_ends_with_its_process_and_leaves_its_file_as_it_is(tmp_path):
    path = tmp_path / "jobs"
    assert is_held(path) is None and not path.exists()
    path.write_text("4242")
    program = "import fcntl, sys; fcntl.flock(f := open(sys.argv[1]), fcntl.LOCK_EX); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", program, path], stdin=-1, stdout=-1) as holder:
        holder.stdout.readline()
        assert is_held(path)
        with pytest.raises(TimeoutError), holding(path, 0.05):
            pass
        holder.kill()
    assert is_held(path) is False and path.read_text() == "4242"


def test_a_live_owners_workers_are_never_abandoned():
    with cluster_folder("slurm") as (folder, _):
        assert not is_abandoned(folder, owner_died=True)


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_without_locks_work_goes_on_and_nothing_is_concluded(monkeypatch, number):
    def refuse(*_):
        raise OSError(number, "no locks")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with cluster_folder("slurm") as (folder, _):
        assert not is_abandoned(folder) and is_abandoned(folder, owner_died=True)
