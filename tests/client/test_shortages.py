"""Sizes over their limits, and what the machine lacks or forbids: one message, and no traceback."""

import os
import resource
import subprocess
import sys

import numpy as np
import pytest
from plans import command, tiny_case, tiny_job, write_job

import bixel
from bixel.workers.tasks import beams as dose

MANY = 10**12


@pytest.mark.parametrize(
    "keys",
    [
        {"beams": {"gantry": range(MANY)}},
        {"beams": {"gantry": np.zeros(30_000)}},
        {"beams": {"gantry": range(360), "couch": range(90), "combine": True}},
        {"beams": {"couch_z": 1e300}},
        {"grid_mm": 1e-300},
        {"grid_mm": 0.01},
        {"grid_mm": 1e30},
        {"method": "add-drop", "search": {"count": 2, "starts": MANY}},
        {"method": "angles", "search": {"count": 2, "memory_mb": MANY}},
        {"method": "angles", "search": {"count": MANY}},
        {"method": "conformal", "search": {"wedges": [45] * 500}},
        {"robust": {"scenarios": [{"shift_mm": [1, 0, 0], "probability": 0}] * 2000}},
        {"solver": {"max_iterations": 10**30}},
        {"cluster": {"workers": 5000}},
        {"cluster": {"cores": MANY}},
        {"output": "a\0b"},
    ],
)
def test_a_size_over_its_limit_is_refused(keys):
    with pytest.raises(bixel.InputError, match=r"limit|at most|less than|up to|no usable path"):
        bixel.run({"case": "phantom:cylinder"} | keys)


def run(folder, job, limits=(), **environment):
    def restrict():
        for kind, size in limits:
            resource.setrlimit(kind, (size, size))

    words = [sys.executable, "-m", "bixel", "run", write_job(folder / "job.toml", job)]
    return subprocess.run(words, env=os.environ | environment, preexec_fn=restrict, capture_output=True, text=True)


def test_a_file_size_limit_is_named(tmp_path):
    ended = run(tmp_path, {"case": "phantom:cylinder", "grid_mm": 2.9}, [(resource.RLIMIT_FSIZE, 20_000)])
    assert ended.returncode == 2 and "file size limit" in ended.stderr and "Traceback" not in ended.stderr


def test_a_home_that_cannot_be_written_is_named(tmp_path, capsys, monkeypatch):
    (tmp_path / "home").touch()  # root may write anywhere but below a file
    monkeypatch.setenv("BIXEL_CACHE", str(tmp_path / "home" / "cache"))
    answer = command(capsys, "info", "phantom:cylinder")
    assert answer.status == 2 and "Set BIXEL_CACHE" in answer.err


def test_lack_of_memory_on_a_worker_is_named(monkeypatch, caplog):
    monkeypatch.setattr(dose, "dose_matrix", lambda *_: np.empty(2**60, dtype=np.uint8))
    with pytest.raises(bixel.InputError, match="not enough memory"):
        bixel.run({"case": "phantom:cylinder", "grid_mm": 10, "beams": {"gantry": 17}})
    assert "Traceback" not in caplog.text


def test_a_name_that_is_too_long_is_named(tmp_path, capsys):
    case, long = tiny_case(tmp_path / "c.zarr"), tmp_path / ("x" * 300)
    job = write_job(tmp_path / "job.toml", tiny_job(case.path, output=str(long)))
    for words in (["run", job], ["run", long], ["status", long], ["info", long], ["import", "phantom:cylinder", long]):
        answer = command(capsys, *words)
        assert answer.status == 2 and "too long" in answer.err
    assert tiny_case(tmp_path / ("y" * 255)).voxels == case.voxels


KERNEL = """
import resource, sys
from bixel.solvers.compiled import kernel
@kernel
def twice(x):
    return 2 * x
if sys.argv[1:]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))
print(twice(21))
"""


def test_a_kernel_cache_that_cannot_be_written_or_read_ends_no_run(tmp_path):
    (tmp_path / "script.py").write_text(KERNEL)

    def printed(*words):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
        return subprocess.check_output([sys.executable, tmp_path / "script.py", *words], env=environment)

    assert printed("limited") == printed() == b"42\n"
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(index.read_bytes().replace(b"numba.core", b"gone.module"[:10]))
    assert printed() == b"42\n"


def test_a_report_replaces_only_a_report(tmp_path, capsys):
    bixel.run(tiny_job(tiny_case(tmp_path / "c.zarr").path, output=tmp_path / "run"))
    (tmp_path / "mine.html").write_text("<!doctype html><title>Bixel notes</title>")
    for kept in (tmp_path / "mine.html", tmp_path / "run" / "summary.json"):
        before = kept.read_bytes()
        assert command(capsys, "report", tmp_path / "run", "--output", kept).status == 2
        assert kept.read_bytes() == before
    for _ in range(2):
        assert command(capsys, "report", tmp_path / "run", "--output", tmp_path / "page.html").status == 0
