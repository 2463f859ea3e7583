"""The run folder: claiming it for a run, and storing the result."""

import shutil
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from bixel.datasets.arrays import digest
from bixel.datasets.beam import read_beam, stored_keys
from bixel.datasets.errors import InputError
from bixel.datasets.machines import is_built_in
from bixel.datasets.text import read_text
from bixel.pipeline.files import (
    BATCH,
    CHECKPOINT,
    JOB,
    LOG,
    REPORT,
    SUMMARY,
    read_summary,
    write_parquet,
    write_summary,
    write_whole,
)
from bixel.pipeline.planning.study import OPEN_KEYS, Study
from bixel.pipeline.report import write_report
from bixel.pipeline.result import Result, write_plan
from bixel.pipeline.runs.heartbeat import CANCEL, DRIVER, SUBMISSION
from bixel.pipeline.runs.status import ACTIVE, clear_leftovers, run_status
from bixel.workers.tasks.beams import BeamSpec

# "queued" is a batch job's driver, which takes over the folder that `submit` claimed for it.
Mode = Literal["new", "overwrite", "resume", "queued"]

# Where and for how long a job runs may change when it is resumed. The case and the machine count by their content.
_FREE_KEYS = {"case", "cases", "output", "cluster", "machine", "density_table", "time_limit", "placement", "start_from"}
# So may how its plan is delivered and checked, whose defaults differ between versions.
_FREE_PAIRS = [("beams", "full_kernels"), *(("delivery", key) for key in ("fractions", "sequence", "levels"))]
_FREE_PAIRS += [("search", "polish")]  # so does this default, and a search can go on from any samples
PREVIOUS = "overwritten"
_UNFINISHED = (None, "cancelled", "time_limit")


def mode_of(*, overwrite: bool, resume: bool) -> Mode:
    if overwrite and resume:
        raise InputError("A run is either resumed or overwritten. Choose one of --resume and --overwrite.")
    return "overwrite" if overwrite else "resume" if resume else "new"


def check_free(folder: Path | None, mode: Mode, cohort: bool = False) -> None:
    """Refuse a folder in which a run would destroy something."""
    if folder is None:
        if mode == "resume":
            raise InputError("A job with no `output` has no run folder to resume from.")
        return
    if mode == "queued" or not folder.exists() or (folder.is_dir() and not any(folder.glob("[!.]*"))):
        return
    if not (folder / SUMMARY).is_file():
        raise InputError(f"The output {folder} exists and is not a run folder. Choose another output.")
    status = run_status(folder)["status"]
    if status in ACTIVE:
        raise InputError(f"{folder} holds a run that is still {status}. Cancel it, or choose another output.")
    if ("cohort" in read_summary(folder)) != cohort:
        held, wanted = ("one run", "a cohort") if cohort else ("a cohort", "one run")
        raise InputError(f"{folder} holds {held}, and the job is {wanted}. Choose another output.")
    if mode == "new" and cohort and any([*folder.glob("*/plan.zarr"), *folder.glob(f"*/{CHECKPOINT}")]):
        raise InputError(f"{folder} holds a cohort already ({status}). Add --resume, or --overwrite to start again.")
    if mode == "new" and (folder / CHECKPOINT).exists():
        raise InputError(f"{folder} holds an unfinished run ({status}). Add --resume, or --overwrite to start again.")
    if mode == "new" and (folder / "plan.zarr").exists():
        raise InputError(f"{folder} holds a run already ({status}). Choose another output, or add --overwrite.")


def inputs_key(study: Study, machine_key: str | None = None) -> str:
    """A hash of the case and the beams, which can change while the job file stays the same."""
    case_id = study.case.id

    def key_of(spec: BeamSpec) -> str:
        optics = replace(spec.optics, machine_key=machine_key or spec.optics.machine_key)
        return replace(spec, optics=optics, factored=False).key(case_id)

    keys = [key_of(c) if isinstance(c, BeamSpec) else c.key for c in study.candidates]
    given = (part for one in study.given for part in (one.attributes | {"machine": None}, *one.arrays.values()))
    return digest(case_id, keys, *given)


def _has_inputs(study: Study, key: str | None) -> bool:
    """A built-in machine is computed, so its own key varies with the CPU. The store's beams tell what it was."""
    if key == inputs_key(study):
        return True
    first = next(iter(study.candidates), None)
    if not isinstance(first, BeamSpec) or not is_built_in(first.optics.machine):
        return False
    beams = (read_beam(study.case.path, own) for own in stored_keys(study.case.path))
    earlier = {(beam.engine or beam.conformal or {}).get("machine_key") for beam in beams}
    return any(key == inputs_key(study, machine_key) for machine_key in earlier)


def claim(folder: Path, study: Study, mode: Mode, status: str) -> Literal["claimed", "finished"]:
    """Make the folder this run's, under its lock. Only Bixel's own files are removed."""
    text, summary = study.job_text, {"method": study.job.method, "inputs": inputs_key(study)}
    earlier = read_summary(folder) if (folder / SUMMARY).exists() else {}
    going_on = mode in ("resume", "queued") and bool(earlier)
    if going_on:
        _check_same_study(folder, study, _has_inputs(study, earlier.get("inputs")))
        if earlier["status"] == "done" and is_final(earlier):
            return "finished"
        # An earlier plan stays readable until a better one takes its place.
        summary = {key: value for key, value in earlier.items() if key != "error"}
    elif mode == "new" and (folder / "plan.zarr").exists():
        raise InputError(f"Another run has just finished in {folder}. Choose another output, or add --overwrite.")
    clear_leftovers(folder)
    if not going_on:
        _set_aside(folder)
    write_summary(folder, summary | {"status": status})
    clear_records(folder, mode, going_on)
    write_whole(folder / JOB, text.encode())
    return "claimed"


def clear_records(folder: Path, mode: Mode, going_on: bool) -> None:
    """Remove what an earlier driver left."""
    stale = [DRIVER, *([] if mode == "queued" else [SUBMISSION, CANCEL])]
    if not going_on:
        stale += [CHECKPOINT, LOG]
        shutil.rmtree(folder / BATCH, ignore_errors=True)
    for name in stale:
        (folder / name).unlink(missing_ok=True)


def _set_aside(folder: Path) -> None:
    """Keep an overwritten plan, as a run folder of its own, until the new run has one."""
    if not (folder / "plan.zarr").exists():
        return
    shutil.rmtree(folder / PREVIOUS, ignore_errors=True)
    (folder / PREVIOUS).mkdir()
    for name in (SUMMARY, JOB, "plan.zarr", "history.parquet", "dvh.parquet", REPORT, LOG):
        if (folder / name).exists():
            (shutil.copy if name == SUMMARY else shutil.move)(folder / name, folder / PREVIOUS / name)


def is_final(summary: Mapping[str, Any]) -> bool:
    """Whether resuming could add nothing."""
    return summary.get("solver", {}).get("reason") not in _UNFINISHED


def stored_job(folder: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(folder / JOB))
    except tomllib.TOMLDecodeError:
        raise InputError(f"Cannot resume: {folder / JOB} is corrupt. Start again with --overwrite.") from None


def _check_same_study(folder: Path, study: Study, same_inputs: bool) -> None:
    before, now = stored_job(folder), tomllib.loads(study.job_text)
    for table, key in OPEN_KEYS:
        if key in before.get(table, {}) and table in now:  # an earlier version wrote the default out
            now[table].setdefault(key, getattr(getattr(study.job, table), key, None))
    for table, key in [*study.ignored, *_FREE_PAIRS]:
        for keys in (before, now):
            keys.get(table, {}).pop(key, None)
    check_unchanged(folder, before, now, same_inputs)


def check_unchanged(folder: Path, before: Mapping[str, Any], now: Mapping[str, Any], same_inputs: bool = True) -> None:
    changed = _differences(before, now, "") or ["its case, its machine or its plan"] * (not same_inputs)
    if changed:
        raise InputError(
            f"Cannot resume {folder}: the job has changed since it ran, in {', '.join(changed)}. Undo that, or start "
            "again with --overwrite."
        )


def _differences(before: Any, now: Any, place: str) -> list[str]:
    if not (isinstance(before, dict) and isinstance(now, dict)):
        return [] if before == now else [place]
    keys = sorted((before.keys() | now.keys()) - _FREE_KEYS)
    return [name for key in keys for name in _differences(before.get(key), now.get(key), f"{place} {key}".strip())]


def store(result: Result, study: Study, folder: Path) -> None:
    """The summary comes last: it is what says that the rest is there."""
    result.summary["inputs"] = inputs_key(study)
    write_plan(result, folder / "plan.zarr")
    write_parquet(folder / "history.parquet", dict(result.history))
    write_parquet(folder / "dvh.parquet", result.dvh())
    try:
        write_report([result], folder / REPORT)
    finally:
        write_summary(folder, result.summary)  # a fault in drawing must not cost the plan
    shutil.rmtree(folder / PREVIOUS, ignore_errors=True)
    if is_final(result.summary):
        (folder / CHECKPOINT).unlink(missing_ok=True)
