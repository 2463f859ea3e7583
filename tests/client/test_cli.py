"""The `bixel` command."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.io
from plans import command, contents, prepare, tiny_case, tiny_job, write_job

import bixel

ODD = "../[bold]<script>Cord</script>"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return tiny_case(tmp_path_factory.mktemp("cli") / "tiny.zarr")


@pytest.fixture
def here(original, tmp_path, monkeypatch):
    """The current folder, with a case and a job."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(original.path, "tiny.zarr")
    write_job(tmp_path / "job.toml", tiny_job("tiny.zarr"))
    return tmp_path


def refused(capsys, *words):
    """The one message of a command that must exit with 2."""
    answer = command(capsys, *words)
    assert answer.status == 2 and not answer.out and "Traceback" not in answer.err
    (message,) = (line for line in answer.err.splitlines() if line.startswith("Error: "))
    assert answer.err.endswith(f"{message}\n")
    return message


def test_help_imports_nothing_heavy():
    ended = subprocess.run([sys.executable, "-Ximporttime", "-m", "bixel", "--help"], capture_output=True, text=True)
    imported = {line.split("|")[-1].strip().split(".")[0] for line in ended.stderr.splitlines()}
    assert ended.returncode == 0 and "typer" in imported
    assert not imported & {"numpy", "scipy", "numba", "dask", "distributed", "zarr", "pydantic", "matplotlib"}
    assert {"demo", "import", "info", "init", "run", "report"} <= set(ended.stdout.split())


def test_run_then_report_on_one_run_and_on_two(here, capsys):
    answer = command(capsys, "run", "job.toml")
    run = here / "runs" / "job"
    assert answer.status == 0 and answer.out.endswith(f"Report: {run / 'report.html'}\n")
    assert "NOT MET" in answer.out and "1 of 2 goals met" in answer.out
    assert "Solve: iteration" in answer.err and not {"\x1b", "\r"} & set(answer.out + answer.err)

    before = contents(run)
    assert "--overwrite" in refused(capsys, "run", "job.toml")
    assert contents(run) == before
    shutil.copytree(run, "earlier")
    write_job(here / "job.toml", tiny_job("tiny.zarr", beams={"gantry": 0}))
    assert command(capsys, "run", "job.toml", "--overwrite", "--workers", 2).status == 0
    assert len(bixel.Result.open(run).beams) == 1

    shutil.rmtree("tiny.zarr")
    (run / "report.html").unlink()
    assert command(capsys, "report", run).out == f"Report: {run / 'report.html'}\n"
    assert "Spinal Cord" in (run / "report.html").read_text(encoding="utf-8")
    assert command(capsys, "report", run, "earlier").status == 0
    assert "earlier" in (here / "comparison.html").read_text(encoding="utf-8")
    assert "is a folder" in refused(capsys, "report", run, "--output", "earlier")

    (run / "plan.zarr" / "dose" / "c" / "0").unlink()
    assert "missing chunk" in refused(capsys, "report", run)
    (run / "summary.json").write_text('{"format_version": 99, "status": "done"}')
    assert "newer Bixel" in refused(capsys, "report", run)


def test_init_prints_a_job_that_runs_and_names_stay_text(here, capsys):
    structures = {"PTV": range(30), ODD: range(30, 60), 'Öso "x"\n[solver]': range(60, 70), "None": []}
    tiny_case("odd.zarr", structures=structures)
    assert ODD in command(capsys, "info", "odd.zarr").out
    (here / "elsewhere").mkdir()
    (here / "elsewhere" / "a.toml").write_text(command(capsys, "init", "odd.zarr").out, encoding="utf-8")
    assert command(capsys, "run", "elsewhere/a.toml").status == 0
    page = (here / "elsewhere" / "runs" / "a" / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;Cord" in page and "<script>" not in page
    assert not [path for path in here.rglob("*") if "Cord" in path.name]


def test_import_info_and_init_of_a_phantom(here, capsys):
    made = command(capsys, "import", "phantom:c-shape", "c.zarr", "--grid-mm", 10)
    assert made.status == 0 and "10 × 10 × 10 mm" in made.out
    assert command(capsys, "info", "c.zarr").out == made.out
    job = bixel.Job(**tomllib.loads(command(capsys, "init", "c.zarr").out))
    assert len(prepare(job).candidates) == 9
    assert "c-shape" in command(capsys, "demo", "--list").out


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_gets_bars(here, capsys, monkeypatch):
    def drain():
        shown = b""
        while not shown.endswith(b"END"):
            shown += os.read(screen, 1 << 16)
        return shown.decode()

    screen, device = os.openpty()
    monkeypatch.setenv("TERM", "xterm")
    with ThreadPoolExecutor(1) as reader, os.fdopen(device, "w", encoding="utf-8") as terminal:
        shown = reader.submit(drain)
        try:
            with monkeypatch.context() as patch:
                patch.setattr(sys, "stderr", terminal)
                answer = command(capsys, "run", "job.toml")
        finally:
            print("END", end="", file=terminal, flush=True)
        shown = shown.result()
    os.close(screen)
    assert answer.status == 0 and "goals met" in answer.out
    assert "━" in shown and "objective" in shown and "Solve: iteration" not in shown


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("under", "undr", "unknown key 'undr'. Did you mean 'under'?"),
        ('"Spinal Cord"', '"Spinal Chord"', "no structure 'Spinal Chord'. Did you mean 'Spinal Cord'?"),
        ("under = 10", "under = -10", "objective 1 under must not be negative"),
        ('"PTV"', '"Unused"', "'Unused' is empty"),
        ('Gy"', "", "not valid TOML"),
        ("tiny.zarr", "C:\\Users\\tiny.zarr", "'single quotes'"),
        ("tiny.zarr", "gone.zarr", "gone.zarr does not exist"),
    ],
)
def test_a_bad_job_file(here, capsys, old, new, message):
    path = here / "job.toml"
    path.write_text(path.read_text().replace(old, new))
    assert message in refused(capsys, "run", path)
    assert not (here / "runs").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run absent.toml", "Cannot read"),
        ("run tiny.zarr", "Cannot read"),
        ("demo cshape", "Did you mean 'c-shape'?"),
        ("info phantom:cshape", "Did you mean"),
        ("info job.toml", "no format that Bixel imports"),
        ("init tiny.zarr --method fm", "Did you mean 'fmo'?"),
        ("import phantom:c-shape tiny.zarr", "--overwrite"),
        ("import phantom:c-shape c.zarr --grid-mm 0", "positive"),
        ("import phantom:c-shape job.toml/c.zarr --grid-mm 10", "job.toml"),
        ("report tiny.zarr", "not a run folder"),
    ],
)
def test_a_bad_command(here, capsys, words, message):
    before = contents(here)
    assert message in refused(capsys, *words.split())
    assert contents(here) == before


def test_a_store_from_a_newer_version(here, capsys):
    path = here / "tiny.zarr" / "zarr.json"
    metadata = json.loads(path.read_text())
    metadata["attributes"]["format_version"] += 1
    path.write_text(json.dumps(metadata))
    assert "Upgrade Bixel" in refused(capsys, "run", "job.toml")


@pytest.mark.parametrize("fault", ["missing", "corrupt"])
def test_a_damaged_chunk_fails_the_run(here, capsys, fault):
    case = tiny_case("tiny.zarr", seed=len(fault) + ord(fault[0]), overwrite=True)  # beams that no worker holds
    chunk = case.path / "beams" / case.beams[1].key / "data" / "c" / "0" / "0"
    chunk.unlink() if fault == "missing" else chunk.write_bytes(chunk.read_bytes()[::-1])
    assert f"{chunk} is a {fault} chunk" in refused(capsys, "run", "job.toml")
    assert "its run is failed" in refused(capsys, "report", "runs/job")


@pytest.mark.parametrize(("value", "message"), [(np.nan, "a NaN entry"), (-1.0, "a negative entry")])
def test_a_bad_matrix_entry_leaves_no_store(here, capsys, data, value, message):
    variables = scipy.io.loadmat(data / "matrad" / "photons_testData.mat", variable_names=["ct", "cst", "dij", "stf"])
    variables["dij"]["physicalDose"][0, 0].flat[0].data[-1] = value
    scipy.io.savemat("bad.mat", {k: v for k, v in variables.items() if k[0] != "_"}, long_field_names=True)
    before = set(here.iterdir())
    assert message in refused(capsys, "import", "bad.mat", "bad.zarr")
    assert set(here.iterdir()) == before


def test_a_truncated_file_from_a_real_process(here, data):
    (here / "cut.mat").write_bytes((data / "matrad" / "TG119.mat").read_bytes()[:20_000])
    before = set(here.iterdir())
    words = [sys.executable, "-m", "bixel", "import", "cut.mat", "cut.zarr"]
    ended = subprocess.run(words, capture_output=True, text=True)
    assert ended.returncode == 2 and ended.stderr.count("\n") == 1 and "truncated" in ended.stderr
    assert set(here.iterdir()) == before
