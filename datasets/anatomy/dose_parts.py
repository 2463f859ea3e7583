"""Which part of a course an RT Dose holds, so that several add up to the whole and nothing counts twice."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from bixel.datasets.errors import InputError

WHOLE = ("PLAN", "MULTI_PLAN", "PLAN_OVERVIEW")
ONE_SESSION = ("FRACTION_SESSION", "BEAM_SESSION", "BRACHY_SESSION", "CONTROL_POINT")
MAX_NEIGHBOURS = 2000  # files among which a dose's RT Plan is sought


@dataclass(frozen=True)
class Part:
    path: Path
    content: str  # a digest of the dose
    uid: str = ""
    kind: str = "PLAN"  # Dose Summation Type
    covers: frozenset[tuple[Any, ...]] = frozenset()  # (plan,), (plan, fraction group) or (plan, group, beam)
    sessions: int | None = None  # the plan's fractions, for a dose of one session


def part_of(file: Any, path: Path, content: str) -> Part:
    kind = str(file.get("DoseSummationType") or "PLAN").strip().upper()
    covers: set[tuple[Any, ...]] = set()
    for plan in file.get("ReferencedRTPlanSequence") or ():
        uid = str(plan.get("ReferencedSOPInstanceUID"))
        groups = () if kind in WHOLE else plan.get("ReferencedFractionGroupSequence") or ()
        for group in groups:
            key: tuple[Any, ...] = (uid, group.get("ReferencedFractionGroupNumber"))
            beams = () if kind.startswith("FRACTION") else group.get("ReferencedBeamSequence") or ()
            covers |= {(*key, beam.get("ReferencedBeamNumber")) for beam in beams} or {key}
        covers |= set() if groups else {(uid,)}
    sessions = _fractions(path.parent, covers) if kind in ONE_SESSION and covers else None
    return Part(path, content, str(file.get("SOPInstanceUID") or ""), kind, frozenset(covers), sessions)


def adds_to(part: Part, earlier: list[Part], notes: list[str]) -> bool:
    """False for a copy. Doses that hold some of the same beams are refused."""
    for other in earlier:
        if part.content == other.content and part.covers == other.covers:
            if part.uid == other.uid or part.kind in WHOLE or _names_its_beams(part):
                notes.append("The same reference dose is given more than once, and counts once.")
                return False
            notes.append("Two reference doses are equal, and name no beam. Both count: check that neither is a copy.")
        elif _holds(part, other) or _holds(other, part):
            raise InputError(
                f"{other.path} ({other.kind}) and {part.path} ({part.kind}) hold dose of the same beams, which would "
                "count twice. Name either the plan's dose, or one dose for each beam."
            )
    return True


def doubts_about(parts: list[Part]) -> list[str]:
    notes = []
    if len(parts) > 1:
        notes.append(f"The reference is the sum of {len(parts)} doses.")
    for part in parts:
        start = f"The reference dose is of type {part.kind}"
        if part.sessions:
            notes.append(f"{start}, for one session. It is multiplied by its RT Plan's {part.sessions} fractions.")
        elif part.kind in ONE_SESSION:
            notes.append(f"{start}: one session, not the whole course. Put its RT Plan beside it to have it scaled.")
        if part.kind not in WHOLE:
            notes.append(f"{start}, not PLAN. It is the whole course only if every part of that is given.")
    return notes


def _names_its_beams(part: Part) -> bool:
    """Whether `covers` says just what the dose holds, and not only what it is a part of."""
    depth = 1 if part.kind in WHOLE else 2 if part.kind.startswith("FRACTION") else 3
    return bool(part.covers) and part.kind != "CONTROL_POINT" and all(len(key) == depth for key in part.covers)


def _holds(whole: Part, part: Part) -> bool:
    if not (whole.covers and part.covers):  # with no plan named, a plan's dose and a beam's are taken to be of one
        return whole.kind in WHOLE and part.kind not in WHOLE
    return _names_its_beams(whole) and any(key[: len(own)] == own for own in whole.covers for key in part.covers)


def _fractions(folder: Path, covers: set[tuple[Any, ...]]) -> int | None:
    """From the RT Plan that the dose names, if that lies in the folder."""
    import pydicom

    plan, *group = min(covers, key=str)[:2]
    for path in islice(filter(Path.is_file, folder.iterdir()), MAX_NEIGHBOURS):
        with suppress(Exception):  # other files may be anything
            file = pydicom.dcmread(path, specific_tags=["SOPInstanceUID", "FractionGroupSequence"])
            if plan == file.SOPInstanceUID:
                [own] = [one for one in file.FractionGroupSequence if not group or one.FractionGroupNumber == group[0]]
                return max(0, int(own.NumberOfFractionsPlanned)) or None
    return None
