"""What has changed since a stored run began: by its fingerprint, or where it has none, by what its folder shows."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bixel.datasets.anatomy.shape import packed
from bixel.datasets.errors import InputError
from bixel.datasets.store.case import Case
from bixel.datasets.store.sources import is_store
from bixel.datasets.tables.text import read_text
from bixel.datasets.tables.toml_tables import Table
from bixel.pipeline.files import JOB, PLAN, read_summary
from bixel.pipeline.runs.fingerprint import CASE_KEYS, differences, files_of, fingerprint_of, job_fingerprint
from bixel.pipeline.study.study import OPEN_KEYS, Study

_UNFINISHED = (None, "cancelled", "time_limit")
_CHANGED_DEFAULTS = (("beams", "margin_mm"),)  # since runs had no fingerprint
# Before runs had a verdict, their job files spelt out other defaults for these.
_EARLY_DEFAULTS = (*OPEN_KEYS, ("beams", "full_kernels"), ("delivery", "sequence"), ("search", "polish"))


def is_final(summary: Mapping[str, Any]) -> bool:
    """Whether the method came to its own end."""
    return summary.get("solver", {}).get("reason") not in _UNFINISHED


def stored_job(folder: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(folder / JOB))
    except tomllib.TOMLDecodeError:
        raise InputError(f"Cannot resume: {folder / JOB} is corrupt. Start again with --overwrite.") from None


def changes_since(folder: Path, study: Study) -> list[str]:
    """The names of the keys in which the study differs from the run in the folder."""
    summary = read_summary(folder)
    if "fingerprint" in summary:
        changed = differences(summary["fingerprint"], fingerprint_of(study))
    else:
        changed = _changes_by_folder(folder, study, early="verdict" not in summary)
    # Polishing comes last, so an unfinished search can go on with it or without.
    return [name for name in changed if name != "search polish" or is_final(summary)]


def refuse_changes(folder: Path, changed: list[str]) -> None:
    if changed:
        raise InputError(
            f"Cannot resume {folder}: the job has changed since it ran, in {', '.join(changed)}. Its case, its plan "
            "and its other files count by their content. Undo that, or start again with --overwrite."
        )


def _changes_by_folder(folder: Path, study: Study, *, early: bool) -> list[str]:
    """The folder has the job and the anatomy. Other files count as the same only if nothing has touched them since."""
    keys, began = stored_job(folder), (folder / JOB).stat().st_mtime_ns

    def dated(path: Path) -> str:
        files = [path / "zarr.json"] if is_store(path) else files_of(path, study.job.output)
        # Unlike the time of modification, that of change is not kept by a copy.
        return "touched" if any(file.stat().st_ctime_ns > began for file in files) else str(path)

    def is_new_default(name: str) -> bool:
        table, _, key = name.partition(" ")
        if not isinstance(getattr(study.job, table, None), Table) or study.was_set(table, key):
            return False
        return name not in before or (table, key) in (*_CHANGED_DEFAULTS, *_EARLY_DEFAULTS * early)

    wanted = tomllib.loads(study.job_text)
    for table in (*wanted.get("goal", ()), *wanted.get("limit", ())):
        table.pop("lenient", None)  # such a run lists only what it could check
    before, now = job_fingerprint(study, keys, dated), job_fingerprint(study, wanted, str)
    changed = [name for name in differences(before, now) if not is_new_default(name)]
    changed += ["monte_carlo"] * bool(study.job.monte_carlo)  # which no such run had
    if (folder / PLAN).is_dir():
        same_case = _same_anatomy(Case(folder / PLAN / "case"), Case(study.case.path))
    else:
        sources = [keys[key] for key in CASE_KEYS if isinstance(keys.get(key), str)]
        same_keys = all(keys.get(key) == getattr(study.job, key) for key in CASE_KEYS)
        same_case = same_keys and all(dated(Path(source)) != "touched" for source in sources)
    return changed if same_case else ["case", *changed]


def _same_anatomy(copy: Case, case: Case) -> bool:
    """A contour can move within its voxels, which a case's id does not show."""
    (listed, shares), (listed_now, shares_now) = packed(copy.shapes), packed(case.shapes)
    return copy.id == case.id and listed == listed_now and np.array_equal(shares, shares_now)
