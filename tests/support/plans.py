"""A tiny case and its job, and the command line as a function, for the tests that act as a user."""

import sys
import warnings
from dataclasses import dataclass
from unittest import mock

import numpy as np
import pytest
import tomli_w
from scipy import sparse

import bixel
from bixel import cli
from bixel.pipeline.study.checking import check_job, read_case

VOXELS = 75  # not a whole number of blocks
STRUCTURES = {"PTV": np.arange(5, 35), "Spinal Cord": np.arange(30, 60), "Unused": []}


def matrices(seed=0):
    rng = np.random.default_rng(seed)
    dense = [rng.random((VOXELS, n), dtype=np.float32) * (rng.random((VOXELS, n)) < 0.5) for n in (7, 4, 9)]
    return [sparse.csr_array(matrix) for matrix in dense]


def tiny_case(path, seed=0, **changes):
    keys = {"matrices": matrices(seed), "structures": STRUCTURES, "targets": ["PTV"], "gantry": [0, 120, 240]}
    return bixel.Case.from_matrices(path, **keys | changes)


def tiny_job(case, **changes):
    return {
        "case": str(case),
        "objective": [
            {"structure": "PTV", "dose": 50, "under": 10, "over": 5},
            {"structure": "Spinal Cord", "dose": 20, "over": 1, "exclude": ["PTV"]},
        ],
        "goal": [{"structure": "PTV", "require": "Dmean >= 30 Gy"}, {"structure": "PTV", "require": "Dmax < 1 Gy"}],
    } | changes


def write_job(path, job):
    path.write_text(tomli_w.dumps(job), encoding="utf-8")
    return path


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@dataclass(frozen=True)
class Answer:
    status: int
    out: str
    err: str


def command(capsys, *words):
    """`bixel WORDS`, in this process. An error that would be a traceback fails the test."""
    capsys.readouterr()
    arguments = mock.patch.object(sys, "argv", ["bixel", *map(str, words)])
    with arguments, warnings.catch_warnings(), pytest.raises(SystemExit) as ended:
        cli.main()
    return Answer(ended.value.code or 0, *capsys.readouterr())


def prepare(job):
    return check_job(job, read_case(job))
