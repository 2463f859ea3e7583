"""How near plans through a Millennium come to the reference doses of 16 OpenKBP patients.

python -m benchmarks.mimic [arcs] [pt_202 ...]
"""

import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import numpy as np

import bixel
from benchmarks.common import DATA, print_table, timed

# The data set's own criteria, each with the sign of a change for the worse.
OF_TARGETS, OF_ORGANS = {"D99%": -1, "D95%": -1, "D1%": 1}, {"Dmean": 1, "D0.1cc": 1}


def losses(result, reference):
    """By how many Gy each criterion is worse."""
    case = result.case
    for name in (name for name in case.structures if name != "Body" and case.volume_cc(name) > 0.1):
        for metric, sign in (OF_TARGETS if name in case.targets else OF_ORGANS).items():
            yield sign * (result.metric(name, metric) - reference.metric(name, metric)), f"{name} {metric}"


def main(words):
    with tempfile.TemporaryDirectory() as scratch:
        with tarfile.open(DATA / "openkbp" / "cohort.tar.xz") as archive:
            archive.extractall(scratch, filter="data")
        folders, rows = sorted(Path(scratch).glob("pt_*")), []
        for folder in [own for own in folders if own.name in words] or folders:
            job = {
                "case": folder,
                "method": "vmat" if "arcs" in words else "fmo",
                "mimic": {"dose": folder / "dose.csv"},
            }
            seconds, result = timed(bixel.run, job)
            found = sorted(losses(result, bixel.evaluate(result.case, folder / "dose.csv")))
            units = sum(result.summary["delivery"]["monitor_units"]) / result.summary["fractions"]
            worst, mean = f"{found[-1][0]:+.2f}, {found[-1][1]}", np.mean([gy for gy, _ in found])
            rows.append([folder.name, worst, f"{mean:+.2f}", f"{units:.0f}", f"{seconds:.0f}"])
    print_table(["patient", "worst criterion, Gy", "mean, Gy", "MU", "seconds"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1:])
