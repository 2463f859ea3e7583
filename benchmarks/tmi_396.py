"""The full-size TMI plan from nothing, then the cost of one evaluation against the number of beams and of nodes."""

import argparse
import json
import tempfile
import time
from pathlib import Path

import distributed
import numpy as np
import psutil
from common import bixel_command, print_hardware, print_table, timed

import bixel
from bixel.datasets.blocks import padded
from bixel.pipeline.aims.objectives import bind_objectives
from bixel.schedulers.connect import open_cluster
from bixel.schedulers.settings import ClusterSettings
from bixel.workers.graph.beam_subsets import GraphMatrix
from bixel.workers.pool import Pool
from bixel.workers.resident import BeamSet

REPEATS = 9
WORKERS = 2
NETWORK_BYTES_PER_SECOND = 1.25e9  # assumed, not measured: 10 Gbit/s


def whole_run(folder):
    seconds, memory = bixel_command("demo", "tmi-396", "--output", folder / "run", BIXEL_CACHE=folder / "cache")
    disk = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
    summary = json.loads((folder / "run" / "summary.json").read_text())
    stages = ", ".join(f"{name} {spent:.0f} s" for name, spent in summary["stages"].items())
    print(f"{seconds / 60:.1f} min ({stages}), {memory / 1e3:.1f} GB of memory, {disk / 1e9:.1f} GB of disk.\n")


def timed_graph(client, matrix, objective, x):
    """The seconds of one evaluation, and of its longest chain of tasks."""
    time.sleep(0.1)  # the task stream is cut by time, and the last graph must be out of it
    with distributed.get_task_stream(client) as stream:
        seconds, _ = timed(matrix.evaluate, objective, x)
    longest = {}
    for task in stream.data:
        name = task["key"].rpartition("-")[0]
        spans = [span["stop"] - span["start"] for span in task["startstops"] if span["action"] == "compute"]
        longest[name] = max(longest.get(name, 0), sum(spans))
    return seconds, sum(longest.values())


def evaluations(result, counts):
    """For each count: the beams, the memory that they take, and the medians of `timed_graph`.

    Each set holds the one before, so memory adds up in one process. They are timed in turn, so that a slow minute of
    the machine slows all alike.
    """
    case, order = result.case, np.random.default_rng(0).permutation(len(result.beams))
    aims = bind_objectives(case, bixel.Job.load(result.folder / "job.toml").objective)
    with open_cluster(ClusterSettings(workers=WORKERS, dashboard=False), None, print) as cluster:
        sets, before = [], psutil.Process().memory_info().rss
        for count in counts:
            chosen = np.sort(order[:count])
            beams = BeamSet(case.path, case.id, padded(len(case.order)), tuple(result.beams[i] for i in chosen))
            x = np.concatenate([result.fluence[i] for i in chosen]) * len(order) / count
            graph = GraphMatrix(Pool(cluster.client), beams), aims.on(beams), x
            timed_graph(cluster.client, *graph)
            sets.append((beams, psutil.Process().memory_info().rss - before, graph))
        samples = [[timed_graph(cluster.client, *graph) for *_, graph in sets] for _ in range(REPEATS)]
    return [
        (beams, memory, *median) for (beams, memory, _), median in zip(sets, np.median(samples, axis=0), strict=True)
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="keep the run and its store here, and reuse them")
    options = parser.parse_args()
    print_hardware()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        if not (folder / "run").exists():
            whole_run(folder)
        result = bixel.Result.open(folder / "run")
        summary, voxels = result.summary, np.unique(np.concatenate(list(result.case.structures.values())))
        print(f"{len(voxels):,} voxels in structures, {sum(beam.beamlets for beam in result.beams):,} beamlets.")
        print(f"{sum(goal['met'] for goal in summary['goals'])} of {len(summary['goals'])} goals met.")
        print({key: value for key, value in summary.items() if key.endswith("objective")}, summary["solver"], "\n")
        print_table(
            ["goal", "value"], ([f"{g['structure']} {g['require']}", f"{g['value']:.2f}"] for g in summary["goals"])
        )
        runs = evaluations(result, (40, 100, 200, 300, len(result.beams)))
    print_table(
        ["beams", "memory", "evaluation", "per beam", "outside tasks"],
        (
            [
                len(b.beams),
                f"{m / 1e9:.2f} GB",
                f"{s * 1e3:.0f} ms",
                f"{s * 1e3 / len(b.beams):.2f} ms",
                f"{1 - t / s:.0%}",
            ]
            for b, m, s, t in runs
        ),
    )
    counts, seconds = [len(run[0].beams) for run in runs], [run[2] for run in runs]
    slope, fixed = np.polyfit(counts, seconds, 1)
    print(
        f"Fit: {fixed * 1e3:.0f} ms + {slope * 1e3:.2f} ms a beam, R² = {np.corrcoef(counts, seconds)[0, 1] ** 2:.4f}\n"
    )
    # Each node sends a partial dose and receives the voxel weights; the fluence and the gradient travel once in all.
    beams = runs[-1][0]
    each, once = 16 * beams.rows / NETWORK_BYTES_PER_SECOND, 12 * beams.beamlets / NETWORK_BYTES_PER_SECOND
    model = {n: fixed + slope * counts[-1] / n + (n > 1) * once + (n - 1) * each for n in (1, 2, 4, 8, 11, 16, 32)}
    print(
        f"Model: {fixed * 1e3:.0f} + {slope * counts[-1] * 1e3:.0f}/n + {once * 1e3:.0f} + {each * 1e3:.1f}(n − 1) ms"
    )
    print_table(["nodes", *model], [["evaluation", *(f"{spent * 1e3:.0f} ms" for spent in model.values())]])


if __name__ == "__main__":
    main()
