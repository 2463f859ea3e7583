"""Add/Drop on the TMI phantom: the same neighbours, tried by one worker process and by two."""

import argparse

import bixel
from benchmarks.common import print_hardware, print_table


def rate(scale, workers, end):
    """Neighbours a second, and the objective at the end."""
    job = {"method": "add-drop", "case": f"phantom:tmi:{scale}", "beams": {"full_kernels": False}}
    job["search"] = {"count": 30, "start": "random"}
    with bixel.Client(workers=workers, cores=1, processes=True) as client:
        client.submit({**job, "solver": {"tolerance": 0.003, "time_limit": 4}}).result()  # loads beams and kernels
        summary = client.submit({**job, "solver": {"tolerance": 0.003, **end}}).result().summary
    return (summary["search"]["solves"] - 1) / summary["stages"]["search"], summary["objective"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scales", type=float, nargs="+", default=[0.2, 0.4])
    parser.add_argument("--seconds", type=float, default=12)
    options = parser.parse_args()
    print_hardware()
    rows = []
    for scale in options.scales:
        two, objective = rate(scale, 2, {"time_limit": options.seconds})
        # A search is repeatable, so the single worker tries the very same neighbours to get there.
        one, _ = rate(scale, 1, {"stop_below": objective * (1 + 1e-9)})
        rows.append([scale, f"{one:.1f}", f"{two:.1f}", f"{two / one:.2f}×"])
    print_table(["scale", "neighbours a second, one worker", "two", "ratio"], rows)


if __name__ == "__main__":
    main()
