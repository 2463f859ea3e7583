"""Tables 2 and 3 of Aleman, Mišić and Sharpe (2013) on the TMI phantom, and 30 beams against 396."""

import argparse

import numpy as np

import bixel
from benchmarks.common import prepare, print_hardware, print_table
from bixel.solvers.fluence.projected_gradient import LINE_SEARCHES

COUNT = 30


def spread(values, digits=1):
    figures = (np.mean(values), np.std(values, ddof=1), min(values), max(values))
    return "{} ± {} ({}–{})".format(*(f"{figure:.{digits}f}" for figure in figures))


def angles_of(candidates, numbers):
    return {key: [getattr(candidates[number], key) for number in numbers] for key in ("gantry", "couch_z")}


def line_searches(client, base, candidates, starts):
    solvers = {name: {"name": "projected-gradient", "line_search": name} for name in LINE_SEARCHES}
    solvers["default solver, tolerance 0.01"] = {"tolerance": 0.01}
    rows = []
    for name, solver in solvers.items():
        summaries = []
        for start in starts:
            angles = angles_of(candidates, start)
            summaries.append(
                client.submit({**base, "beams": base["beams"] | angles, "solver": solver}).result().summary
            )
        rows.append(
            [
                name,
                spread([s["solver"]["iterations"] for s in summaries]),
                f"{np.mean([s['solver']['evaluations'] for s in summaries]):.0f}",
                spread([1e3 * s["stages"]["solve"] for s in summaries], 0),
                spread([s["objective"] for s in summaries], 0),
            ]
        )
    print_table(["line search", "iterations", "evaluations", "time (ms)", "objective"], rows)


def warm_starts(client, base, starts, seconds):
    rows = []
    for warm_start in ("cold", "average", "least-squares"):
        search = {"warm_start": warm_start, "order": "cycle", "early_drop": "never", "time_limit": seconds}
        job = {**base, "method": "add-drop", "solver": {"name": "projected-gradient"}}
        summaries = [client.submit({**job, "search": {**search, "start": start}}).result().summary for start in starts]
        rows.append(
            [
                warm_start,
                spread([s["search"]["moves"] for s in summaries]),
                spread([s["solver"]["iterations"] / s["search"]["solves"] for s in summaries]),
                spread([1e3 * s["stages"]["search"] / s["search"]["solves"] for s in summaries], 0),
                spread([s["objective"] for s in summaries], 0),
            ]
        )
    print_table(["warm start", "moves", "iterations a solve", "time a solve (ms)", "objective"], rows)


def few_against_all(client, case, angles, seconds):
    solver = {"tolerance": 0.003}
    search = {"method": "add-drop", "search": {"count": COUNT, "time_limit": seconds}}
    jobs = {
        "30 at random": {"beams": angles},
        f"30 by Add/Drop, {seconds:g} s": search,
        "all 396": {},
    }
    rows = []
    for name, job in jobs.items():
        result = client.submit({"case": case, "solver": solver, **job}).result()
        goals = result.summary["goals"]
        organs = [goal["value"] for goal in goals if goal["structure"] != "PTV"]
        doses = [f"{value:.1f} Gy" for value in (goals[0]["value"], goals[2]["value"], np.mean(organs), max(organs))]
        rows.append([name, f"{result.objective:.0f}", *doses, f"{sum(goal['met'] for goal in goals)} of {len(goals)}"])
    print_table(["beams", "objective", "PTV D95%", "PTV max", "organ medians, mean", "highest", "goals met"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", default="phantom:tmi:0.3")
    parser.add_argument("--starts", type=int, default=10)
    parser.add_argument("--seconds", type=float, default=3, help="for each Add/Drop search of Table 3")
    options = parser.parse_args()
    print_hardware()
    study = prepare(bixel.Job(case=options.case))
    random = np.random.default_rng(0)
    starts = [random.choice(len(study.candidates), COUNT, replace=False).tolist() for _ in range(options.starts)]
    # The paper's problem: its penalty alone, on the matrices as they are.
    terms = [term for term in study.job.objective if term.type == "penalty"]
    base = {"case": options.case, "objective": terms, "beams": {"full_kernels": False}}
    with bixel.Client() as client:
        # Computes and loads every beam, and compiles the working set's kernel.
        client.submit({**base, "solver": {"max_iterations": 30}}).result()
        client.submit({**base, "beams": base["beams"] | angles_of(study.candidates, starts[0])}).result()
        line_searches(client, base, study.candidates, starts)
        warm_starts(client, base, starts, options.seconds)
        few_against_all(client, options.case, angles_of(study.candidates, starts[0]), 10 * options.seconds)


if __name__ == "__main__":
    main()
