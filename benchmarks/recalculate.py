"""A clinic's breast plan, calculated again. Its time is in benchmarks/speed.py."""

import tempfile
from pathlib import Path

from benchmarks.common import print_table
from benchmarks.sites import ENTRANTS_TARGET, entrants_case, entrants_plan

METRICS = ("Dmean", "D95%", "D50%", "D5%")

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        result = entrants_plan(entrants_case(Path(folder)))
        names = (ENTRANTS_TARGET, "LUNG_LEFT", "LUNG_RIGHT", "HEART")
        print(f"On {result.treatments[0].machine}, with a grid of {result.case.grid.spacing_mm[::-1]} mm")
        print_table(
            ["Gy", *METRICS], [[name, *(f"{result.metric(name, own):.1f}" for own in METRICS)] for name in names]
        )
