"""A job's names for a case's structures, and the structures that a case may lack."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bixel.datasets.errors import InputError
from bixel.datasets.store.case import Case
from bixel.datasets.tables.text import squeezed
from bixel.pipeline.aims.derived_structures import with_derived
from bixel.pipeline.job.file import Job


def as_in_job(case: Case, job: Job) -> Case:
    """The case under the job's `[names]`, with its derived structures but for those of what the case may lack."""
    case = with_names(case, job.names or {})
    absent = _absent(case, job.may_lack or ())
    for table in job.structure:
        parts = [name for name in table.of if squeezed(name) not in absent]
        if not parts or (table.type == "difference" and parts[0] != table.of[0]):
            absent.add(squeezed(table.name))
        else:
            case = with_derived(case, [table.model_copy(update={"of": parts})])
    return case


def with_names(case: Case, names: Mapping[str, Sequence[str]]) -> Case:
    """Of a name and then its others, the first that the case has drawn is taken."""
    found: dict[str, str] = {}
    for name, others in names.items():
        if own := next((own for other in (name, *others) if (own := _drawn(case, other))), None):
            if twin := next((key for key, taken in found.items() if taken == own), None):
                raise InputError(f"[names] gives the case's {own!r} to both {twin!r} and {name!r}. Keep one.")
            found[name] = own
    return case.with_names({name: own for name, own in found.items() if name != own})


def lacking(job: Job, case: Case) -> list[str]:
    """What the job's `may_lack` excuses in this case, derived structures included."""
    unmade = [table.name for table in job.structure if table.name not in case.structures]
    return [name for name in job.may_lack or () if not _drawn(case, name)] + unmade


def without(job: Job, names: Iterable[str]) -> Job:
    """The job with nothing that speaks of these structures."""
    if not (gone := set(map(squeezed, names))):
        return job

    def kept(listed: Iterable[str]) -> list[str]:
        return [name for name in listed if squeezed(name) not in gone]

    def tables(given: Sequence[Any]) -> list[Any]:
        own = (table for table in given if squeezed(table.structure) not in gone)
        return [t.model_copy(update={"exclude": kept(t.exclude)}) if getattr(t, "exclude", ()) else t for t in own]

    changes: dict[str, Any] = {
        key: tables(given) for key in ("goal", "limit", "objective") if (given := getattr(job, key))
    }
    if job.prescription:
        changes["prescription"] = {name: job.prescription[name] for name in kept(job.prescription)}
        if not changes["prescription"]:
            raise InputError(f"The case has none of the prescription's targets: {', '.join(job.prescription)}.")
    if job.beams and job.beams.targets:
        changes["beams"] = job.beams.model_copy(update={"targets": kept(job.beams.targets) or None})
    return job.model_copy(update=changes)


def _absent(case: Case, names: Iterable[str]) -> set[str]:
    return {squeezed(name) for name in names if not _drawn(case, name)}


def _drawn(case: Case, name: str) -> str | None:
    """The case's structure of that name, unless there is none or it is empty."""
    if not case.has_structure(name):
        return None
    own = case.structure_name(name)
    return own if len(case.structures[own]) else None
