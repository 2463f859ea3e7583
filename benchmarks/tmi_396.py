"""The full-size TMI plan from nothing."""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
from common import bixel_command, print_hardware, print_table

import bixel


def whole_run(folder):
    seconds, memory = bixel_command("demo", "tmi-396", "--output", folder / "run", BIXEL_CACHE=folder / "cache")
    disk = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
    summary = json.loads((folder / "run" / "summary.json").read_text())
    stages = ", ".join(f"{name} {spent:.0f} s" for name, spent in summary["stages"].items())
    print(f"{seconds / 60:.1f} min ({stages}), {memory / 1e3:.1f} GB of memory, {disk / 1e9:.1f} GB of disk.\n")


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


if __name__ == "__main__":
    main()
