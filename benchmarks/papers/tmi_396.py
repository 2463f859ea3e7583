"""The full-size TMI plan from nothing, beside the release's. Both plans' objectives are by today's engine."""

import tempfile
from pathlib import Path

import numpy as np

import bixel
from benchmarks.common import bixel_command, prepare, print_hardware, print_table, release_path
from bixel.pipeline.delivery.calculation import by_rows, doses_of
from bixel.workers.tasks.forward import map_of


def true_objective(result):
    study = prepare(bixel.Job(case="phantom:tmi"))
    fluence_maps = list(map(map_of, result.beams, result.positions_mm, result.fluence))
    rows = by_rows(study.case, doses_of(study.case, [fluence_maps], None)[0].values)
    return study.aims.at(result.beams, result.positions_mm).value(np.concatenate(result.fluence), rows)


def main():
    print_hardware()
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for name, environment in (("now", {}), ("release", {"PYTHONPATH": release_path(scratch)})):
            folder = Path(scratch, f"{name}-run")
            environment["BIXEL_CACHE"] = folder / "cache"
            bixel_command("demo", "c-shape", "--output", folder / "compile", **environment)
            seconds, memory = bixel_command("demo", "tmi-396", "--output", folder / "run", **environment)
            disk = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
            result = bixel.Result.open(folder / "run")
            own, true = result.objective, true_objective(result) if name == "release" else result.objective
            rows.append(
                [name, f"{seconds:.0f}", f"{memory / 1e3:.1f}", f"{disk / 1e9:.1f}", f"{own:.1f}", f"{true:.1f}"]
            )
            print(
                name,
                result.summary["stages"],
                [round(goal["value"], 1) for goal in result.summary["goals"]],
                flush=True,
            )
    print_table(["", "seconds", "memory, GB", "disk, GB", "objective, as reported", "by today's engine"], rows)


if __name__ == "__main__":
    main()
