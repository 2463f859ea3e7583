"""What the benchmarks share: a stopwatch, the hardware's name, and a measured child process."""

import io
import os
import platform
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import tomli_w
from dask.system import CPU_COUNT
from llvmlite import binding

from bixel.pipeline.study.checking import check_job, read_case

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("BIXEL_DATA", ROOT.parent / "shared" / "data"))


def timed(function, *arguments, **keywords):
    """The seconds that a call takes, and its value."""
    began = time.perf_counter()
    value = function(*arguments, **keywords)
    return time.perf_counter() - began, value


def print_hardware():
    print(f"{CPU_COUNT} cores of {binding.get_host_cpu_name()}, Python {platform.python_version()}\n", flush=True)


def bixel_command(*arguments, **environment):
    """Run the command line in a process of its own. Returns its seconds and its peak memory in MB."""
    began = time.perf_counter()
    # A child inherits its parent's peak memory, so a small process in between does the measuring.
    measure = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    peak = subprocess.run(
        [sys.executable, "-c", measure, sys.executable, "-m", "bixel", *map(str, arguments)],
        # With bytecode, as an installed package has it.
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | {key: str(value) for key, value in environment.items()},
        stdout=subprocess.PIPE,
        check=True,
    ).stdout
    return time.perf_counter() - began, int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e6


def print_table(headings, rows):
    """A Markdown table, as the docs hold them."""
    for row in (headings, ["---"] * len(headings), *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print(flush=True)


def prepare(job):
    return check_job(job, read_case(job))


RELEASE = "81e1824"


def release_path(scratch):
    """A PYTHONPATH under which `bixel` is the release, taken from this repository's history."""
    tree = Path(scratch, "release")
    if not tree.exists():
        archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE], stdout=subprocess.PIPE, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(tree, filter="data")
        (tree / "client").rename(tree / "bixel")
        for name in ("datasets", "pipeline", "schedulers", "solvers", "workers"):
            (tree / name).rename(tree / "bixel" / name)
    return tree


def whole_run(job, scratch, *, release=False):
    """Seconds, peak MB and the run folder of `bixel run`, from an empty cache of cases and beams."""
    folder = Path(tempfile.mkdtemp(dir=scratch))
    (folder / "job.toml").write_text(tomli_w.dumps({**job, "output": "run"}), encoding="utf-8")
    environment = {"BIXEL_CACHE": folder / "cache"} | ({"PYTHONPATH": release_path(scratch)} if release else {})
    return *bixel_command("run", folder / "job.toml", **environment), folder / "run"
