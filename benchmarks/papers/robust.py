"""The experiments of Ólafsson and Wright (2006) at their size, Bixel against Clarabel, and a robust plan of TG-119."""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import tomli_w

import bixel
from benchmarks.common import DATA, ROOT, bixel_command, prepare, print_hardware, print_table, timed
from bixel.pipeline.job.method import demos

sys.path.append(str(ROOT / "tests"))
from cones import chance_program_of, scenario_matrices

DEMO = demos()["robust"][1]
# The paper's dose, and its costs of a Gy under and over that in one voxel.
COSTS = {"CTV": (70, 15, 20), "PTV": (60, 15, 10), "Cord": (5, 0, 10), "Parotids": (25, 0, 10), "Normal": (0, 0, 3)}
# Section 4.2: a collar of four voxels in place of the PTV, and dearer dose to the organs and to tissue nearby.
MARGIN_STRUCTURES = [
    {"name": "Collar", "type": "ring", "of": "CTV", "margin_mm": 7.2},
    {"name": "Tissue", "type": "union", "of": ["Normal", "PTV"]},
    {"name": "Outside", "type": "difference", "of": ["Tissue", "Collar"]},
]
MARGIN_COSTS = {"CTV": COSTS["CTV"], "Cord": (5, 0, 15), "Parotids": (25, 0, 15), "Outside": (0, 0, 3)}


def job_of(costs=COSTS, beams=51, grid_mm=None, robust=None, **more):
    job = DEMO | {"grid_mm": grid_mm, "beams": {"gantry": np.round(np.arange(beams) * 360 / beams, 2).tolist()}} | more
    sizes = {name: len(voxels) / 1000 for name, voxels in prepare(bixel.Job(**job)).case.structures.items()}
    terms = [
        {"structure": s, "dose": d, "under": u * sizes[s], "over": o * sizes[s], "power": 1}
        for s, (d, u, o) in costs.items()
    ]
    return job | {"objective": terms, "robust": DEMO["robust"] | {"courses": 0} | (robust or {})}


def solved(client, job):
    result = client.submit(job).result()
    solver, seconds = result.summary["solver"], result.summary["stages"]["solve"]
    print(f"{result.objective:.3f} in {seconds:.1f} s, violation {result.summary['worst_violation']:.3f}", solver)
    return result


def table_4_2(client, options):
    results = [solved(client, job_of(robust={"courses": 1000, "nominal": nominal})) for nominal in (False, True)]
    print(f"{len(results[0].case.order):,} voxels, {sum(map(len, results[0].fluence)):,} beamlets.\n")
    rows, facts = [], [result.summary["courses"] for result in results]

    def cells(values):
        return [f"{one['mean']:.2f} ({one['min']:.2f}–{one['max']:.2f})" for one in values]

    for name in ("CTV", "PTV"):
        rows += [
            [name, f"{key} dose, Gy", *cells(f["targets"][name][key] for f in facts)] for key in ("minimum", "maximum")
        ]
        limits = [[limit for limit in f["limits"] if limit["structure"] == name] for f in facts]
        rows.append([name, "voxels under the minimum, %", *cells(own[0]["percent_broken"] for own in limits)])
        worst = (max(limit["worst_frequency"] for limit in own) for own in limits)
        rows.append([name, "the worst voxel breaks a bound in", *(f"{share:.1%} of courses" for share in worst)])
    print_table(["", "mean (least–most)", "robust", "nominal"], rows)


def table_4_3(client, options):
    job = job_of(robust={"algorithm": "slp"}, solver={"tolerance": 1e-3, "time_limit": options.seconds})
    steps = solved(client, job).summary["robust"]["steps"]
    formats = {
        "region": ".3g",
        "model": ".2f",
        "penalised": ".2f",
        "criterion": ".4f",
        "lower": ".3f",
        "upper": ".3f",
        "rows": ",",
    }
    rows = ([number, *(format(step[key], kind) for key, kind in formats.items())] for number, step in enumerate(steps))
    print_table(["step", "Δ", "m", "τ", "s", "under, Gy", "over, Gy", "rows"], rows)


def margin(client, options):
    limits = [DEMO["limit"][0], {"structure": "Collar", "min": 60, "max": 74}]
    plans = {
        "scenarios, δ = 0.02": ({"Collar": (0, 0, 3)}, limits[:1], {"violation": 0.02}),
        "a margin of 7.2 mm": ({"Collar": (65, 15, 10)}, limits, {"nominal": True}),
    }
    rows = []
    for name, (costs, own, robust) in plans.items():
        job = job_of(MARGIN_COSTS | costs, robust=robust | {"courses": 1000}, structure=MARGIN_STRUCTURES)
        result = solved(client, job | {"limit": own})
        means = (
            result.dose.ravel()[result.case.structures[s]].mean() for s in ("Collar", "Outside", "Parotids", "Cord")
        )
        facts = result.summary["courses"]
        worst = f"{facts['limits'][0]['worst_frequency']:.1%}"
        rows.append(
            [name, f"{facts['targets']['CTV']['minimum']['mean']:.2f}", worst, *(f"{mean:.1f}" for mean in means)]
        )
    print_table(
        ["plan", "CTV minimum", "its worst voxel is cold in", "collar", "other tissue", "parotids", "cord"], rows
    )


def clarabel(client, options):
    """Ever larger cases, until Clarabel runs out of time."""
    rows = []
    for beams, grid_mm in ((9, 5.4), (17, 3.6), (25, 2.7), (51, 1.8))[options.first : options.last]:
        job = job_of(beams=beams, grid_mm=[grid_mm, grid_mm, 1.8])
        client.submit(job | {"solver": {"max_iterations": 1}}).result()  # computes the beams
        seconds, result = timed(client.submit(job).result)
        size = f"{len(result.case.order):,} × {sum(map(len, result.fluence)):,}"
        try:
            theirs, (_, exact) = timed(
                chance_program_of, result, job, scenario_matrices(result, job), tolerance=None, seconds=options.seconds
            )
            rows.append(
                [
                    size,
                    f"{seconds:.1f} s",
                    f"{theirs:.0f} s",
                    f"{theirs / seconds:.0f}×",
                    f"{result.objective / exact - 1:+.3%}",
                ]
            )
        except TimeoutError:
            rows.append([size, f"{seconds:.1f} s", f"over {options.seconds:.0f} s", "", ""])
            break
        print(rows[-1], flush=True)
    print_table(["voxels × beamlets", "Bixel", "Clarabel", "ratio", "objective, from Clarabel's"], rows)


def tg119(client, options):
    shifts = [{"shift_mm": (sign * 3 * axis).tolist(), "probability": 0.1} for axis in np.eye(3) for sign in (1, -1)]
    costs = {"OuterTarget": (50, 10, 10), "Core": (10, 0, 3), "BODY": (0, 0, 30)}
    job = {
        "method": "robust",
        "case": str(DATA / "matrad" / "TG119.mat"),
        "beams": {"gantry": list(range(0, 360, 40))},
        "objective": [{"structure": s, "dose": d, "under": u, "over": o, "power": 1} for s, (d, u, o) in costs.items()],
        "limit": [{"structure": "OuterTarget", "min": 46, "max": 55}],
        "robust": {"scenarios": shifts, "fractions": 25, "dose_error": 0.02},
    }
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch) / "job.toml").write_text(tomli_w.dumps(job))
        seconds, memory = bixel_command("run", path, BIXEL_CACHE=scratch)
        summary = json.loads((path.parent / "runs" / "job" / "summary.json").read_text())
    print(
        f"TG-119: {seconds:.0f} s, {memory / 1e3:.1f} GB.",
        summary["solver"],
        summary["worst_violation"],
        summary["stages"],
    )


def main():
    parts = {part.__name__: part for part in (table_4_2, table_4_3, margin, clarabel, tg119)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--seconds", type=float, default=600, help="for Clarabel, and for the linear programs")
    parser.add_argument("--first", type=int, default=0, help="of Clarabel's cases")
    parser.add_argument("--last", type=int)
    options = parser.parse_args()
    print_hardware()
    with bixel.Client() as client:
        for name in options.parts:
            parts[name](client, options)


if __name__ == "__main__":
    main()
