"""The page: a header, then whatever each section has to say. To add a section, list its function in SECTIONS."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from dask.system import CPU_COUNT

from bixel.pipeline.cohort import is_cohort
from bixel.pipeline.files import REPORT
from bixel.pipeline.job.method import METHOD_NAMES, method_named
from bixel.pipeline.report import sections
from bixel.pipeline.report.courses import courses
from bixel.pipeline.report.dvh import dvh
from bixel.pipeline.report.fluence import fluence_maps
from bixel.pipeline.report.markup import render, script_of
from bixel.pipeline.report.repair import repair
from bixel.pipeline.report.scenarios import scenarios
from bixel.pipeline.report.slices.difference import difference
from bixel.pipeline.report.slices.veil import veils_of
from bixel.pipeline.report.slices.viewer import dose_planes
from bixel.pipeline.report.styles import Shown, runs_of
from bixel.pipeline.result import Result
from bixel.workers.threads import in_threads, one_blas_thread

SCRIPTS = ("switches.js", "dvh.js", "volumes.js", "viewer.js")  # joined into one module, each using those before it


def _of_methods(runs: Sequence[Shown]) -> str:
    used = {run.result.summary["method"] for run in runs}
    found = [method_named(name).section for name in METHOD_NAMES if name in used]
    return "".join(render(own, runs) if isinstance(own, str) else own(runs) for own in found if own)


# Each returns HTML from `render`, or "" when it has nothing to show.
SECTIONS: tuple[Callable[[Sequence[Shown]], str], ...] = (
    sections.overview,
    sections.warnings,
    dose_planes,
    difference,
    sections.monte_carlo,
    dvh,
    sections.goals,
    sections.limits,
    repair,
    scenarios,
    courses,
    sections.structure_statistics,
    sections.delivery,
    _of_methods,
    fluence_maps,
    sections.convergence,
    sections.terms,
    sections.provenance,
)
# These need only a dose, so a reference takes part in them.
OF_DOSE = (sections.warnings, dose_planes, difference, dvh, sections.goals, sections.structure_statistics)


def render_page(
    results: Sequence[Result], reference: Result | None = None, *, whole_anatomy: bool = False, path: Path | None = None
) -> str:
    runs = runs_of(results, reference)
    if not whole_anatomy:
        veils = veils_of([run.result for run in runs])
        runs = [replace(run, veil=veil) for run, veil in zip(runs, veils, strict=True)]
    with one_blas_thread():  # for products of one slice, threads cost more than they save
        parts = in_threads(lambda own: own(runs if own in OF_DOSE else runs[: len(results)]), SECTIONS, CPU_COUNT)
    cases = ", ".join(dict.fromkeys(result.case.name for result in results))
    folder = results[0].folder
    in_cohort = len(results) == 1 and folder is not None and path == folder / REPORT and is_cohort(folder.parent)
    return render("page.html", runs, cases=cases, sections=parts, in_cohort=in_cohort, **script_of(SCRIPTS))
