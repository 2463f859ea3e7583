"""What the titles, notes and headings of a table of beam data say."""

import re
import unicodedata
from functools import lru_cache
from typing import Literal, NamedTuple, TypedDict

from bixel.datasets.tables.numerals import Readings, readings
from bixel.pipeline.commissioning.scans import AT_MAXIMUM

Role = Literal["other", "dose", "ssd", "field x", "field y", "depth", "field", "x", "y", "position", "label"]


class Facts(TypedDict, total=False):
    """A unit is "mm", "cm", or "" if none is given."""

    field: tuple[float, float, str]
    depth: tuple[float, str]
    ssd_mm: float
    kind: str  # one of _KINDS
    field_unit: str
    depth_unit: str  # of a row of depths
    unit: str  # of all lengths


class Label(NamedTuple):
    facts: Facts
    role: Role | None  # of the column, if this is its heading
    unit: str  # of that column
    unusable: str  # what it names that is no open photon field in water


_N, _U, _GAP = r"(?<![\d.])(\d+(?:[.,]\d+)?)", r"(mm|cm)\b", r"[\s:=()\[\]]*"
_AFTER = rf"{_GAP}(?:in )?(?:{_U})?{_GAP}{_N}(?![\d.,]*\s*%)\s*(?:{_U})?"  # a name's value, with a unit on either side
_SIDES = rf"{_N}\s*(?:{_U})?\s*[x×*]\s*{_N}\s*(?:{_U})?"
_FIELD = r"\b(?:field(?: sizes?| sides?)?|fs|sides?|sizes?)"
_SSD = r"(?:\bssd|\bspd|source.?(?:to.)?(?:phantom|surface).?distance)"
_RATIO = r"\bt[mp]rs?\b(?!\W*20\W+10\b)|tissue.(?:maximum|phantom)"  # TPR 20/10 is a beam's quality
_KINDS = {
    "output factors": r"output|\brof\b|\bs ?c,? ?p\b|gy/mu|total scatter",
    "tissue ratio": _RATIO,
    "diagonal": r"diag|\bdpr\b",
    "crossline": r"cross.?(?:line|plane)",
    "inline": r"\bin.?(?:line|plane)",
    "profile": r"profil|\bopp\b",
    "depth dose": r"depth.?dose|\bpdd|\bopd\b",
}
_ROLES: dict[Role, str] = {  # the first that fits
    "other": r"\b(?:unc|err|std|sd\b|sigma|diff|dev|ref(?:erence)? (?:det|ch|sig)|comment|note|equiv|eq\b|date)",
    "dose": rf"dose|\bpdd|{_RATIO}|reading|signal|charge|output|factor|\b(?:rof|oar|ocr|s ?c,? ?p|ratio|values?)\b",
    "ssd": _SSD,
    "field x": rf"(?:{_FIELD}|jaws?)\W*x\b|\bx\W*(?:{_FIELD}|jaw)|\bwidth",
    "field y": rf"(?:{_FIELD}|jaws?)\W*y\b|\by\W*(?:{_FIELD}|jaw)|\blength|\bheight",
    "depth": r"\bdepth|^\W*[zd]\b",
    "x": rf"^\W*x\b|{_KINDS['crossline']}",
    "y": rf"^\W*y\b|{_KINDS['inline']}",
    "position": r"off.?axis|\bpos|distance|offset|\boad\b|lateral|radius|diagonal",
    "field": rf"{_FIELD}\b|square",
    "label": r"\b(?:type|kind|scan|curve|axis|direction|energy|beam)\b",
}
_UNUSABLE = (
    r"(?<!no )wedged?(?![a-z]|\W*(?:none|no|n/a|open|0)\b|\W*$(?<=[:-]))|\bedw"
    r"|\belectrons?\b(?! contam)|\d\s*me ?v\b|\bin.air\b|\bs ?c\b(?!,? ?p\b)"
)
_MISSING = re.compile(r"[-–—./]+|#?n/?a|nan|null|none", re.IGNORECASE)


def _number(text: str) -> float:
    return min(readings(text).values())


def ssd_in_mm(value: float) -> float:
    """No SSD could be either cm or mm."""
    return 10 * value if value <= 250 else value


@lru_cache(maxsize=4096)
def label_of(text: str) -> Label:
    rest = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", unicodedata.normalize("NFKC", text[:500]))
    rest = re.sub(r"\bOFs?\b|^of$", "output", rest).lower()
    rest = re.sub(r"(mm|cm)\^?2\b", r"\1", rest)
    rest = re.sub(r"\bfrom (?:the |measured )*(?:pdd|t[mp]r|depth.?dose)s?\b", " ", rest)  # not what they are now
    facts, unusable = Facts(), re.search(_UNUSABLE, rest)
    if kind := next((kind for kind, words in _KINDS.items() if re.search(words, rest)), None):
        facts["kind"] = kind
    if match := re.search(rf"{_FIELD}(?: [xy])?{_GAP}(?:in )?{_U}", rest):
        facts["field_unit"] = match[1]
    if match := re.search(rf"\b(?:units?|lengths|dimensions|distances){_GAP}(?:are )?(?:in )?{_U}", rest):
        facts["unit"] = match[1]
    rest = re.sub(r"\b\d+\s*(?:mv|fff)\b|\b\d+x(?=\s)|normali[sz][^,;]*", " ", rest)  # energies, such as "6X 10x10"

    def take(pattern: str) -> re.Match[str] | None:
        nonlocal rest
        if match := re.search(pattern, rest):
            rest = f"{rest[: match.start()]};{rest[match.end() :]}"
        return match

    if match := take(_SIDES):
        facts["field"] = _number(match[1]), _number(match[3]), match[4] or match[2] or ""
    # The last is the first line of Eclipse's older tables of output factors.
    for pattern in (_SSD + _AFTER, rf"(){_N}\s*(?:{_U})?\s*{_SSD}", r"^(\S+) 0 (\d+) 100 \d+ \d+ gy/mu"):
        if (match := re.search(pattern, rest)) and (value := max(readings(match[2]).values())) >= 40:
            facts["ssd_mm"] = ssd_in_mm(value)
            take(pattern)
            break
    if "field" not in facts and (match := take(rf"(){_N}\s*{_U} (?:square|field)") or take(_FIELD + _AFTER)):
        facts["field"] = _number(match[2]), _number(match[2]), match[3] or match[1] or ""
    if match := (
        take(rf"(?:\bdepths?(?: of)?|\bd ?max|\b[dz]|\bat|@){_AFTER}")
        or take(rf"(){_N}\s*{_U} (?:deep|depth)")
        or (take(rf"(){_N}\s*{_U}") if "field" in facts else None)
    ):
        facts["depth"] = _number(match[2]), match[3] or match[1] or ""
    elif take(r"(?:\bdepth\W*)?\b[dz] ?max\b"):
        facts["depth"] = AT_MAXIMUM, "mm"
    elif match := re.search(rf"\bdepths?{_GAP}(?:in )?{_U}", rest):
        facts["depth_unit"] = match[1]
    role, start = next(((r, at.start()) for r, words in _ROLES.items() if (at := re.search(words, rest))), (None, 0))
    if ("field" in facts and role in ("field", None)) or ("depth" in facts and role in ("depth", None)):
        role = "dose"  # the heading of one curve
    unit = re.search(rf"\b{_U}", rest[start:])
    return Label(facts, role, unit[1] if unit else "", unusable[0] if unusable else "")


@lru_cache(maxsize=1 << 16)
def quantity(cell: str) -> tuple[Readings, str]:
    """A number and the unit after it. The first is empty for any other cell."""
    number = re.sub(r"\s*(?:%|[mc]m|c?gy)$", "", cell, flags=re.IGNORECASE)
    unit = cell[len(number) :].strip().lower()
    return readings(number), unit if unit in ("mm", "cm") else ""


def is_sides(cell: str) -> bool:
    return bool(re.fullmatch(r"[\d.,]+\s*(?:[mc]m)?\s*[x×*]\s*[\d.,]+\s*(?:[mc]m\^?[2²]?)?", cell, re.IGNORECASE))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))
