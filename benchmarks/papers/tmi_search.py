"""Add/Drop on the TMI phantom: the defaults against a cold start, and what each adds."""

import argparse

import numpy as np

import bixel
from benchmarks.common import print_hardware, print_table

COLD = {"start": "random", "warm_start": "cold", "order": "cycle", "early_drop": "never"}
VARIANTS = {
    "defaults": {},
    'start = "random"': {"start": "random"},
    'warm_start = "average"': {"warm_start": "average"},
    'order = "cycle"': {"order": "cycle"},
    'early_drop = "bound"': {"early_drop": "bound"},
    'early_drop = "never"': {"early_drop": "never"},
    "starts = 2": {"starts": 2},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", default="phantom:tmi:0.2")
    parser.add_argument("--tolerance", type=float, default=0.003)
    parser.add_argument("--seconds", type=float, default=10, help="for each variant")
    options = parser.parse_args()
    print_hardware()

    def job(search, **solver):
        return {
            "method": "add-drop",
            "case": options.case,
            "beams": {"full_kernels": False},  # so that every search compares the same function
            "search": {"count": 30, **search},
            "solver": {"tolerance": options.tolerance, **solver},
        }

    with bixel.Client() as client:
        client.submit(job({"time_limit": 2})).result()  # computes and loads every beam
        cold = client.submit(job(COLD)).result()
        # Only until it first had its final value: the rest of its time went into proving a local minimum.
        theirs = cold.history["seconds"][np.argmax(cold.history["objective"] <= cold.history["objective"][-1])]
        print(f"Cold: {cold.objective:.2f} after {theirs:.1f} s; {cold.summary['stopped']} {cold.summary['search']}")
        result = client.submit(job({}, stop_below=cold.objective)).result()
        ours = result.history["seconds"][-1]  # on the same clock, which starts before the all-beam solve
        reason = result.summary["solver"]["reason"]
        print(f"Defaults: {result.objective:.2f} after {ours:.1f} s ({reason}): {theirs / ours:.1f}×\n")
        rows = []
        for name, search in VARIANTS.items():
            summary = client.submit(job({**search, "time_limit": options.seconds})).result().summary
            counts = [summary["search"][key] for key in ("solves", "dropped_early", "moves")]
            rows.append([name, f"{summary['objective']:.1f}", *counts, f"{summary['seconds']:.1f} s"])
        print_table(["search", "objective", "solves", "dropped early", "moves", "time"], rows)


if __name__ == "__main__":
    main()
