"""The `bixel` command. Each command imports what it needs, so that `--help` answers at once."""

import gc
import json
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bixel.cache_command import cache
from bixel.check_command import check
from bixel.commission_command import commission
from bixel.datasets.errors import InputError, InputWarning, shortage_reported, suggest
from bixel.reproduce_command import reproduce

if TYPE_CHECKING:
    from bixel.pipeline.job.file import Job
    from bixel.pipeline.runs.folder import Mode

app = typer.Typer(
    help="Optimise radiotherapy plans on a laptop or a cluster. Research software, not a medical device.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Source = Annotated[str, typer.Argument(help="A case store, a file that `import` reads, or phantom:NAME.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what is there.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from the run's checkpoint.")]
Cluster = Annotated[str | None, typer.Option(help="local, slurm, pbs, or the address of a Dask scheduler.")]
JobFile = Annotated[Path, typer.Argument(help="The job file.")]
RunFolder = Annotated[Path, typer.Argument(help="The run folder.")]
Series = Annotated[str | None, typer.Option(help="DICOM: which CT series, by its number in the list.")]
StructureSet = Annotated[str | None, typer.Option(help="DICOM: which structure set, by its number in the list.")]
DensityTable = Annotated[Path | None, typer.Option(help="A text file of HU and relative electron density.")]
Workers = Annotated[int | None, typer.Option(min=1, help="The number of workers.")]


def _print_version(asked: bool) -> None:
    if asked:
        import bixel

        print(f"bixel {bixel.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


@app.command()
def demo(
    name: Annotated[str | None, typer.Argument(help="Which one; see --list.")] = None,
    list_: Annotated[bool, typer.Option("--list", help="Name the demos.")] = False,
    output: Annotated[Path | None, typer.Option(help="The run folder. Default: runs/NAME.")] = None,
    cluster: Cluster = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a built-in job, from start to report."""
    from bixel.pipeline.job.file import Job
    from bixel.pipeline.job.method import DEFAULT_DEMO, demos

    known = demos()
    if list_:
        print("\n".join(f"{key:<12}{description}" for key, (description, _) in known.items()))
        return
    name = name or DEFAULT_DEMO
    if name not in known:
        raise InputError(f"There is no demo {name!r}. {suggest(name, known)}")
    folder, number = output or Path("runs", name), 1
    while not output and not overwrite and folder.exists():
        number += 1
        folder = Path("runs", f"{name}-{number}")
    job = Job.load({**known[name][1], "output": folder})._on_cluster(kind=cluster, workers=workers)
    _run(job, "overwrite" if overwrite else "new")


@app.command("import")
def import_(
    source: Annotated[str, typer.Argument(help="The file or folder. Its format is detected.")],
    case: Annotated[Path, typer.Argument(help="The case store to write, such as patient.zarr.")],
    grid_mm: Annotated[float | None, typer.Option(help="The dose grid's spacing.")] = None,
    series: Series = None,
    structure_set: StructureSet = None,
    density_table: DensityTable = None,
    overwrite: Overwrite = False,
) -> None:
    """Make a case store from another program's files."""
    from bixel.datasets.store.sources import import_case
    from bixel.terminal import print_case

    options: dict[str, Any] = {"series": series, "structure_set": structure_set, "density_table": density_table}
    print_case(import_case(source, case, grid_mm=grid_mm, overwrite=overwrite, **options))


@app.command()
def info(
    source: Source, series: Series = None, structure_set: StructureSet = None, density_table: DensityTable = None
) -> None:
    """Show a case's grid, structures and stored beams."""
    from bixel.datasets.importers.dicom import Options
    from bixel.datasets.store.sources import open_case
    from bixel.terminal import print_case

    print_case(open_case(source, options=Options(series, structure_set, density_table)))


@app.command()
def init(
    source: Annotated[str, typer.Argument(help="What `info` takes, or a folder of patients.")],
    sheet: Annotated[Path, typer.Option(help="For a folder of patients: the sheet to write.")] = Path("study.csv"),
    method: Annotated[str | None, typer.Option(help="The planning method. Default: one that suits the site.")] = None,
    series: Series = None,
    structure_set: StructureSet = None,
    density_table: DensityTable = None,
) -> None:
    """Print a commented job file that runs as it is. For a folder of patients, also write their sheet."""
    from bixel.datasets.importers.dicom import Options
    from bixel.datasets.store.sources import open_case
    from bixel.pipeline.job.starter import starter_job
    from bixel.pipeline.job.study_starter import patients_in, starter_study

    options = Options(series, structure_set, density_table and str(density_table.expanduser().resolve()))
    chosen = {key: value for key, value in vars(options).items() if value is not None}
    try:
        case = open_case(source, options=options)
    except InputError:
        cases, faults = patients_in(Path(source).expanduser().resolve(), options)
        if len(cases) < 2:
            raise
        for fault in faults:
            warnings.warn(fault, InputWarning, stacklevel=1)
        text = starter_study(cases, sheet.expanduser().resolve(), method, chosen)
        print(f"The sheet of {len(cases)} patients is {sheet}.", file=sys.stderr)
    else:
        text = starter_job(source, case, method, chosen)
    sys.stdout.buffer.write(text.encode())


@app.command()
def objectives(job: Annotated[Path, typer.Argument(help="A job file, or a run folder.")]) -> None:
    """Print the job with its derived objectives written out, to edit."""
    from bixel.pipeline import write_out
    from bixel.pipeline.job.file import toml_text

    sys.stdout.buffer.write(toml_text(write_out.objectives(job)).encode())


@app.command()
def run(
    job: JobFile,
    cluster: Cluster = None,
    workers: Workers = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    strict: Annotated[bool, typer.Option("--strict", help="Exit with 3 if the verdict is not met.")] = False,
    queued: Annotated[bool, typer.Option("--queued", hidden=True)] = False,  # how `submit` starts its driver
) -> None:
    """Run a job, with its driver here, and write its run folder and report."""
    from bixel.pipeline.job.file import Job
    from bixel.pipeline.runs.folder import mode_of

    mode = "queued" if queued else mode_of(overwrite=overwrite, resume=resume)
    _run(Job.load(job)._on_cluster(kind=cluster, workers=workers), mode, strict=strict)


@app.command()
def submit(
    job: JobFile,
    cluster: Annotated[str | None, typer.Option(help="slurm or pbs.")] = None,
    workers: Workers = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the batch scripts, and queue nothing.")] = False,
    resume: Resume = False,
    overwrite: Overwrite = False,
) -> None:
    """Queue a job, driver and all, and print its run folder. You may then log out."""
    from bixel.pipeline.job.file import Job
    from bixel.pipeline.runs.folder import mode_of
    from bixel.pipeline.runs.submission import scripts_of, submit_run

    act = scripts_of if dry_run else submit_run
    print(act(Job.load(job)._on_cluster(kind=cluster, workers=workers), mode_of(overwrite=overwrite, resume=resume)))


@app.command()
def status(
    run: Annotated[Path | None, typer.Argument(help="The run folder. Left out: the runs below this folder.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Say how a run is doing."""
    from bixel.pipeline.files import SUMMARY
    from bixel.pipeline.runs.heartbeat import read_record
    from bixel.pipeline.runs.status import find_runs, run_status
    from bixel.terminal import print_runs, print_status

    folders = [run.resolve()] if run else find_runs(Path.cwd())
    cohorts = {folder for folder in folders if "cohort" in read_record(folder / SUMMARY)}
    statuses = [run_status(folder) for folder in folders if cohorts.isdisjoint(folder.parents)]
    if as_json:
        print(json.dumps(statuses[0] if run else statuses, indent=2))
    elif run:
        print_status(statuses[0])
    else:
        print_runs(statuses)


@app.command()
def logs(
    run: RunFolder, follow: Annotated[bool, typer.Option("--follow", help="Keep printing until the run ends.")] = False
) -> None:
    """Print a run's log, and those of its batch jobs."""
    from bixel.pipeline.runs.status import follow_log, read_logs

    for text in follow_log(run) if follow else [read_logs(run) or "The run has not begun.\n"]:
        print(text, end="", flush=True)


@app.command()
def cancel(run: RunFolder) -> None:
    """Stop a run. It keeps its best plan so far, and leaves no batch job behind."""
    from bixel.pipeline.runs.status import cancel_run
    from bixel.terminal import print_status

    print_status(cancel_run(run.resolve()))


@app.command()
def report(
    runs: Annotated[list[Path], typer.Argument(help="Run folders. Several give one page that compares them.")],
    output: Annotated[Path | None, typer.Option(help="Default: the run's report.html, or comparison.html.")] = None,
    reference: Annotated[
        list[Path] | None,
        typer.Option(
            help="A dose to lay beside the first run's: RT Dose, NIfTI, NRRD, dose.csv or a run. They add up."
        ),
    ] = None,
    whole_anatomy: Annotated[
        bool,
        typer.Option("--whole-anatomy", help="Keep all slices, and the skin sharp. The page may then show a face."),
    ] = False,
) -> None:
    """Write a run's report again, or compare runs."""
    from bixel import reporting

    print(f"Report: {reporting.report(runs, output, reference=reference, whole_anatomy=whole_anatomy)}")


@app.command()
def blend(
    cohort: Annotated[Path, typer.Argument(help="The folder of a Pareto cohort.")],
    shares: Annotated[list[str], typer.Argument(metavar="ROW=SHARE...", help="As the cohort's report gives them.")],
    output: Annotated[Path | None, typer.Option(help="The run folder. Default: the cohort's, with -blend.")] = None,
    arcs: Annotated[bool, typer.Option("--arcs", help="Deliver it as arcs.")] = False,
    segments: Annotated[int | None, typer.Option(min=1, help="Deliver it with so many segments in all.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Deliver and judge a mix of a Pareto cohort's plans."""
    from bixel.pipeline.cohort import Cohort
    from bixel.terminal import print_result

    try:
        mix = {int(row): float(share) for row, share in (part.split("=") for part in shares)}
    except ValueError:
        raise InputError("Give each plan as its row and its share, such as 0=0.5 3=0.5.") from None
    if len(mix) < len(shares):
        raise InputError("A row is named twice. Give it one share.")
    found = Cohort.open(cohort)
    folder = output or found.folder.with_name(f"{found.folder.name}-blend")
    print_result(found.blend(mix, folder, arcs=arcs, segments=segments, overwrite=overwrite))


@app.command()
def export(
    run: RunFolder,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write the files.")],
    formats: Annotated[
        list[str] | None, typer.Option("--format", help="dicom (the default), nifti or csv. Repeat it for several.")
    ] = None,
    ideal: Annotated[bool, typer.Option("--ideal", help="The ideal fluence's dose, not the RT Plan's.")] = False,
    sequenced: Annotated[bool, typer.Option("--sequenced", help="The RT Plan's dose, or else an error.")] = False,
    no_anatomy: Annotated[bool, typer.Option("--no-anatomy", help="Write no CT and no structure set.")] = False,
    patient_id: Annotated[str, typer.Option(help="The CT's patient ID, which viewers match on.")] = "",
    patient_name: Annotated[str, typer.Option(help="The CT's patient name, as Family^Given.")] = "",
    machine_name: Annotated[str, typer.Option(help="The linac's name in the system that imports the plan.")] = "",
    overwrite: Overwrite = False,
) -> None:
    """Write a run's plan as DICOM, unapproved and for research; its dose as NIfTI; or its DVHs as CSV."""
    from bixel.pipeline.delivery.export import Request, listing, write_files

    options = ideal, sequenced or None, not no_anatomy, patient_id, patient_name, overwrite, machine_name
    asked = Request(formats or ["dicom"], *options)
    print(*listing(write_files(run, folder, asked), asked), sep="\n")


app.command()(check)
app.command()(commission)
app.command()(reproduce)
app.command()(cache)


def _run(job: "Job", mode: "Mode", *, strict: bool = False) -> None:
    from bixel.bars import progress_shown
    from bixel.client import run_here
    from bixel.pipeline.cohort import Cohort
    from bixel.pipeline.verdict import verdict_in
    from bixel.pipeline.work.progress import Progress
    from bixel.terminal import print_cohort, print_result

    gc.freeze()
    warnings.simplefilter("ignore", InputWarning)  # a run repeats the case's notes itself
    with progress_shown(True) as listeners:
        result = run_here(job, Progress(listeners), mode)[0].result()
    if isinstance(result, Cohort):
        print_cohort(result)
    else:
        print_result(result)
    if result.summary["status"] != "done":
        raise typer.Exit(1)
    if strict and not verdict_in(result.summary)["met"]:
        raise typer.Exit(3)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    from concurrent.futures import CancelledError

    gc.set_threshold(100_000)  # imports make many objects and no garbage
    warnings.showwarning = _show_warning
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        with shortage_reported():
            app(prog_name="bixel")
    except (InputError, CancelledError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        gc.freeze()  # or Python would spend half a second on collecting what the exit frees anyway
