"""What the command line prints: verdicts and tables. Users' text is never read as markup."""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from bixel.pipeline.files import REPORT
from bixel.pipeline.verdict import limit_text, verdict_in

if TYPE_CHECKING:
    from bixel.datasets.store.case import Case
    from bixel.pipeline.cohort import Cohort
    from bixel.pipeline.result import Result

SHOWN = 30  # runs, or warnings


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str | Text]], right: Sequence[int] = ()) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for column, heading in enumerate(headings):
        table.add_column(heading, justify="right" if column in right else "left", overflow="fold")
    for row in rows:
        table.add_row(*(cell if isinstance(cell, Text) else Text(_printable(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 200).print(table)


def _print_verdict(verdict: Mapping[str, Any]) -> None:
    style = "bold green" if verdict["met"] and verdict["complete"] else "bold red"
    Console().print(Text(verdict["text"], style=style), soft_wrap=True)


def _error(row: Mapping[str, Any]) -> str:
    return f" ± {row['uncertainty']:.2f}" if "uncertainty" in row else ""


def _outcome(row: Mapping[str, Any]) -> Text:
    word, style = ("met", "green") if row["met"] else ("NOT MET", "bold red")
    return Text(word + ", within noise" * row.get("within_noise", False), style=style)


def _print_checks(verdict: Mapping[str, Any]) -> None:
    goals, unchecked = verdict.get("goals") or [], verdict.get("unchecked") or []
    if goals or unchecked:
        rows = [(g["structure"], g["require"], f"{g['value']:.2f}{_error(g)} {g['unit']}", _outcome(g)) for g in goals]
        rows += [(g["structure"], g["require"], "–", Text("NOT CHECKED", style="bold red")) for g in unchecked]
        print_table(("Structure", "Goal", "Value", "Result"), rows, right=[2])
        for goal in goals:
            if "blocked_by" in goal:
                print(f"In the way of {goal['structure']} {goal['require']}: {goal['blocked_by']}.")
    if limits := verdict.get("limits"):
        rows = [(n["structure"], limit_text(n), f"{n['violation']:.3f}{_error(n)} Gy", _outcome(n)) for n in limits]
        print_table(("Structure", "Limit", "Passed by", "Result"), rows, right=[2])


def print_status(status: dict[str, Any]) -> None:
    for key, value in status.items():
        if key not in ("goals", "limits", "unchecked", "met"):
            print(f"{key.replace('_', ' ').capitalize() + ':':<11}{f'{value:.6g}' if key == 'objective' else value}")
    _print_checks(status)


def print_runs(statuses: list[dict[str, Any]]) -> None:
    if not statuses:
        print("There are no runs in this folder or below it.")
        return
    rows = (
        [
            os.path.relpath(s["run"]),
            s["status"],
            s.get("method", ""),
            f"{s['objective']:.6g}" if "objective" in s else "",
            s.get("verdict", "").partition(":")[0],
        ]
        for s in statuses
    )
    print_table(("Run", "Status", "Method", "Objective", "Verdict"), rows, right=[3])


def print_result(result: "Result") -> None:
    verdict = verdict_in(result.summary)
    _print_verdict(verdict)
    _print_checks(verdict)
    found = f"Objective {result.objective:.6g}," if result.summary.get("terms") or result.objective else "Calculated"
    print(f"{found} in {result.summary['seconds']:.1f} s.")
    if result.folder:
        print(f"Report: {result.folder / REPORT}")


def print_cohort(cohort: "Cohort") -> None:
    from bixel.pipeline.cohort_table import RESULTS_CSV

    _print_verdict(cohort.summary["verdict"])
    words = {True: "met", False: "NOT MET", None: ""}
    rows = (
        [
            r["run"],
            r["status"],
            "" if r["objective"] is None else f"{r['objective']:.6g}",
            r["error"] or words[r["met"]],
        ]
        for r in cohort.table.slice(0, SHOWN).to_pylist()
    )
    print_table(("Run", "Status", "Objective", "Result"), rows, right=[2])
    if len(cohort) > SHOWN:
        print(f"… and {len(cohort) - SHOWN:,} more.")
    lines = cohort.table.select(["run", "warnings"]).to_pylist()
    print_warnings((line["run"], (line["warnings"] or "").splitlines()) for line in lines)
    if "pareto" in cohort.summary:
        print(_printable(cohort.summary["pareto"]["text"]))
    print(f"Table: {cohort.folder / RESULTS_CSV}\nReport: {cohort.folder / REPORT}")


def print_warnings(by_run: Iterable[tuple[str, Iterable[str]]]) -> None:
    from bixel.pipeline.cohort_table import runs_by_warning

    warnings = runs_by_warning(by_run)
    for text, runs in list(warnings.items())[:SHOWN]:
        more = f" and {len(runs) - 3:,} more" if len(runs) > 3 else ""
        print(f"Warning, for {', '.join(runs[:3])}{more}: {_printable(text)}", file=sys.stderr)
    if len(warnings) > SHOWN:
        print(f"… and {len(warnings) - SHOWN:,} more warnings.", file=sys.stderr)


def print_case(case: "Case") -> None:
    print(f"Case:  {_printable(case.name)}\nStore: {case.path}")
    if case.grid:
        shape, spacing = (" × ".join(f"{n:g}" for n in v[::-1]) for v in (case.grid.shape, case.grid.spacing_mm))
        print(f"Grid:  {shape} voxels of {spacing} mm (x, y, z), {'with' if case.has_image else 'without'} a CT")
    else:
        print(f"Grid:  none; the matrices have {case.voxels:,} rows")
    structures = (
        (name, "target" * (name in case.targets), str(len(v)), f"{case.volume_cc(name):.1f}" if case.grid else "")
        for name, v in case.structures.items()
    )
    print_table(("Structure", "Role", "Voxels", "Volume (cc)"), structures, right=[2, 3])
    beams = case.beams
    print(f"Stored beams: {len(beams)}")
    if beams:
        rows = (
            [f"{n:g}" for n in (i, b.gantry, b.couch, b.couch_z, b.beamlets, round(b.nbytes / 1e6, 1))]
            + [b.engine["machine"] if b.engine else "imported"]
            for i, b in enumerate(beams)
        )
        print_table(("Beam", "Gantry", "Couch", "Couch-z", "Beamlets", "MB", "Machine"), rows, right=range(6))
