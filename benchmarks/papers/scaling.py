"""One solve on many workers: its time beside one task's, its traffic, and a model of `tmi-396` on many nodes."""

import logging
import math
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import distributed
import numpy as np
from dask.system import CPU_COUNT

import bixel
from benchmarks.common import DATA, ROOT, prepare, print_hardware, print_table, timed
from bixel.datasets.store.blocks import padded
from bixel.solvers.fluence.descent import descend
from bixel.solvers.objective import Objective
from bixel.solvers.state import Pace, Settings, State
from bixel.solvers.team import Team
from bixel.solvers.terms import Penalty, VoxelTerm
from bixel.workers.graph.beam_subsets import Subsets
from bixel.workers.graph.members import LONG
from bixel.workers.graph.shared_matrix import SharedMatrix
from bixel.workers.graph.spread_solve import OnGraph
from bixel.workers.pool import Pool
from bixel.workers.resident import BeamSet, read_piece, side_by_side
from bixel.workers.tasks.beams import compute_beam

sys.path.insert(0, str(ROOT / "tests" / "support"))
from traffic import traffic

NETWORK_BYTES_PER_SECOND, NETWORK_SECONDS = 1.25e9, 1e-4  # assumed, not measured: 10 Gbit/s Ethernet
NODES, SAMPLED_BEAMS, ITERATIONS = (1, 2, 4, 8, 16, 32), 25, 24


def processes(count):
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    options = {"memory_limit": 0, "silence_logs": logging.ERROR, "set_as_default": False, **addresses}
    return distributed.Client(n_workers=count, threads_per_worker=1, **options)


def against_one_task():
    job = {"case": DATA / "matrad" / "TG119.mat", "grid_mm": 5}
    job["beams"], rows = {"gantry": range(0, 360, 10), "full_kernels": False}, []
    end = {"max_iterations": 400}
    for where, options in (("task", {}), ("graph", {"workers": 2}), ("graph", {"workers": 2, "processes": True})):
        with bixel.Client(**options) as client:
            client.submit(job | {"solver": {"placement": where, "max_iterations": 40}}).result()
            summary = client.submit(job | {"solver": {"placement": where, **end}}).result().summary
        if not rows:  # the others go on to the same objective
            end = {"stop_below": summary["objective"], "tolerance": 0}
        rows.append([where, options, summary["solver"]["iterations"], summary["stages"]["solve"]])
    print_table(["placement", "workers", "iterations", "ratio"], [[*r[:3], f"{r[3] / rows[0][3]:.2f}"] for r in rows])


class Counting(Team):
    """Stands for one of several members that are all alike."""

    size = 2

    def __init__(self):
        self.short, self.long = 0, []

    def total(self, values):
        self.short += len(values) <= LONG
        self.long += [len(values)] * (len(values) > LONG)
        return values * self.size

    def sum(self, value):
        return float(self.total(np.array([float(value)]))[0])


def member_of(matrix, objective):
    """For one iteration of one member, with no messages: its seconds, its short and long sums, and their bytes."""
    for _ in range(2):  # the first run compiles
        team = Counting()
        shared = SharedMatrix(matrix, team), replace(objective, team=team)
        seconds, state = timed(descend, *shared, State(), Settings(0, max_iterations=ITERATIONS), Pace())
    return np.array([seconds, team.short, len(team.long), 4 * sum(team.long)]) / state.iterations


def messages(nodes, short, long, nbytes, each, per_byte):
    """The seconds of an iteration's sums, by recursive halving and doubling."""
    steps = math.log2(nodes)
    return (short + (2 if nodes > 2 else 1) * long) * steps * each + 2 * (1 - 1 / nodes) * nbytes * per_byte


def _sums(member, _subset, length):
    member.total(values := np.ones(length))
    return timed(lambda: [member.total(values)[0] for _ in range(50)])[0] / 50


class Sleeping:
    """A matrix with the true vectors' lengths. It sleeps for its passes, so that many workers can share few cores."""

    def __init__(self, seconds_a_beam, beams):
        self.rows, self.beamlets, self.seconds = beams.rows, beams.beamlets, seconds_a_beam * len(beams.beams)
        random = np.random.default_rng(len(beams.beams[0].key) + beams.beamlets)
        self.at, self.sizes = random.integers(0, 500, self.beamlets), random.random(self.beamlets) ** 3

    def dose(self, x):
        time.sleep(self.seconds)
        return np.bincount(np.r_[self.at, self.at + 1], np.tile(self.sizes * x, 2), self.rows)

    def gradient(self, y, squared=False):
        time.sleep(self.seconds)
        return (y[self.at] + y[self.at + 1]) * self.sizes ** (1 + squared)

    def evaluate(self, objective, x):
        value, y = objective.of_dose(self.dose(x))
        return value, self.gradient(y)

    def restricted(self, *_):
        return None


def model_and_emulation():
    study = prepare(bixel.Job(case="phantom:tmi"))
    case, count = study.case, len(study.candidates)
    chosen = [compute_beam(case.path, case.id, study.candidates[n]) for n in range(7, count, count // SAMPLED_BEAMS)]
    beams, measured = BeamSet(case.path, case.id, padded(len(case.order)), tuple(chosen)), []
    for part in (replace(beams, beams=beams.beams[::9]), beams):
        matrix = side_by_side([read_piece(case.path, beam, beams.rows) for beam in part.beams], CPU_COUNT)
        measured.append([len(part.beams), *member_of(matrix, study.aims.on(part))])
    a_beam, fixed = np.polyfit(*np.array(measured).T[:2], 1)
    sums = measured[-1][2:]
    with processes(2) as client:
        (team := Subsets(Pool(client), beams, partial(Sleeping, 0))).form()
        each, whole = (team.together("sums", _sums, [[n], [n]])[0] for n in (1, beams.rows))
    per_byte = (whole - each) / (4 * beams.rows)
    print(f"An iteration: {1e3 * fixed:.1f} ms + {1e3 * a_beam:.2f} ms a beam; {sums[0]:.1f} short sums and", end=" ")
    print(f"{sums[1]:.1f} long ones of {sums[2] / 1e6:.1f} MB in all. A message: {1e3 * each:.2f} ms", end=" ")
    print(f"+ {1e9 * per_byte:.2f} ms a MB.\n")
    wire = each + NETWORK_SECONDS, per_byte + 1 / NETWORK_BYTES_PER_SECOND
    model = [fixed + a_beam * count / n + messages(n, *sums, *wire) for n in NODES]
    rows = [["iteration, ms", *(f"{1e3 * t:.0f}" for t in model)], ["faster", *(f"{model[0] / t:.1f}" for t in model)]]
    print_table(["nodes", *NODES], rows)
    if "--no-emulation" in sys.argv:
        return

    many = replace(beams, beams=tuple(replace(beams.beams[0], beamlets=100 + n) for n in range(32)))
    doses = np.random.default_rng(0).integers(1, 4, 500)
    terms = (VoxelTerm(np.flatnonzero(doses == n), Penalty(20.0 * n, 1.0, 1.0), 500) for n in (1, 2, 3))
    objective, rows = Objective(tuple(terms)), []
    own, *sums = member_of(Sleeping(0, many), objective)
    pass_seconds = a_beam * count / 2 / 32
    passes = (member_of(Sleeping(0.05 / 32, many), objective)[0] - own) / 0.05
    for n in (4, 16):
        with processes(n) as client, tempfile.TemporaryDirectory() as scratch:
            placed, state = OnGraph(Pool(client), many, make=partial(Sleeping, pass_seconds)), State()
            placed.dose(np.ones(many.beamlets))
            while state.reason is None:
                state = placed.advance(descend, objective, state, Settings(0, max_iterations=ITERATIONS), math.inf)
            # Here the workers' own work and their messages queue for the same cores.
            crowded = max(1, n / CPU_COUNT) * (own + messages(n, *sums, each, per_byte))
            times = state.seconds / state.iterations, passes * pass_seconds * 32 / n + crowded
            moved = [traffic(client, Path(scratch), beamlets) for beamlets in (200, 4000)]
        rows.append([n, *(f"{1e3 * t:.0f}" for t in times), *(f"{v:.1f}; {d / 1e3:.0f}" for v, d in moved)])
    headings = ["vectors; driver's kB, 3,200 beamlets", "64,000 beamlets"]
    print_table(["workers", "emulated, ms", "the model, ms", *headings], rows)


if __name__ == "__main__":
    print_hardware()
    against_one_task()
    model_and_emulation()
