"""Clinical goals such as "D95% >= 47.5 Gy": reading them, tying them to a case, and checking a dose against them."""

import math
import operator
import re
import unicodedata
from dataclasses import dataclass

from bixel.datasets.case import Case
from bixel.datasets.errors import InputError
from bixel.datasets.numerals import is_ambiguous, readings

_COMPARISONS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
_SPELLINGS = {"≥": ">=", "⩾": ">=", "≧": ">=", "=>": ">=", "≤": "<=", "⩽": "<=", "≦": "<=", "=<": "<="}
UNITS = {"gy": "Gy", "cgy": "cGy", "%": "%", "cc": "cc", "cm3": "cc", "cm^3": "cc", "ml": "cc"}
_NAMED = {"max": 0.0, "maximum": 0.0, "median": 50.0, "min": 100.0, "minimum": 100.0}  # each is a D at this percentage
_DOSE_UNITS, _VOLUME_UNITS = ("Gy", "cGy", "%"), ("%", "cc")
NUMERAL = r"[.,]?[0-9]+(?:[.,][0-9]+)*(?:e[-+]?[0-9]{1,3})?"
_AMOUNT = rf"({NUMERAL})\s*({'|'.join(map(re.escape, UNITS))})?"
_PATTERN = re.compile(
    rf"(?:([dv])[\s_]*{_AMOUNT}|(?:d[\s_]*)?(mean|{'|'.join(_NAMED)})(?:\s*dose)?)\s*([<>]\s*=|[<>])\s*{_AMOUNT}"
)
_MAX_LENGTH = 200


@dataclass(frozen=True)
class Requirement:
    """`metric` at `at`, compared with `bound`. Dmax, Dmedian and Dmin are held as D0%, D50% and D100%."""

    text: str
    metric: str  # "D", the dose at a volume; "V", the volume at a dose; or "mean"
    at: float  # 0 for the mean
    at_unit: str  # "%" or "cc" for D; "Gy", "cGy" or "%" for V; "" for the mean
    comparison: str  # ">=", "<=", ">" or "<"
    bound: float
    unit: str  # of the bound

    @property
    def dose_unit(self) -> str:
        return self.at_unit if self.metric == "V" else self.unit

    @property
    def volume_unit(self) -> str:
        return self.unit if self.metric == "V" else self.at_unit

    def met_by(self, value: float) -> bool:
        # A change of units rounds, and that must not decide a value which lies on the bound.
        on_bound = math.isclose(value, self.bound, rel_tol=1e-12)
        return bool(_COMPARISONS[self.comparison](self.bound if on_bound else value, self.bound))


@dataclass(frozen=True)
class Goal:
    """A requirement on one structure of a case."""

    structure: str  # as the case spells it
    requirement: Requirement
    prescription_gy: float | None
    volume_cc: float | None  # of the whole structure
    priority: int | None = None
    weight: float = 1.0

    def to_gy(self, dose: float) -> float:
        """A dose in the requirement's unit, in Gy."""
        unit = self.requirement.dose_unit
        return dose if unit == "Gy" else round(dose * self.gy_per_hundred() / 100, 12)

    def from_gy(self, dose_gy: float) -> float:
        return dose_gy if self.requirement.dose_unit == "Gy" else 100 * dose_gy / self.gy_per_hundred()

    def to_percent(self, volume: float) -> float:
        """A volume in the requirement's unit, as a percentage of the structure."""
        return 100 * volume / self.volume_cc if self.volume_cc and self.requirement.volume_unit == "cc" else volume

    def gy_per_hundred(self) -> float:
        return self.prescription_gy if self.prescription_gy and self.requirement.dose_unit == "%" else 1.0


def _plain(text: str) -> str:
    plain = unicodedata.normalize("NFKC", text).casefold().strip().removesuffix(".")
    plain = re.sub(r"(?<![0-9.,])([1-9][0-9]?)[ '’]([0-9]{3})(?![0-9])", r"\1\2", plain)  # "4 500 cGy"
    plain = plain.replace("e−", "e-")
    for spelling, comparison in _SPELLINGS.items():
        plain = plain.replace(spelling, comparison)
    return plain


def parse_requirement(text: str) -> Requirement:
    plain = _plain(text)
    match = _PATTERN.fullmatch(plain) if len(plain) <= _MAX_LENGTH else None
    if match is None:
        raise InputError(
            f"The goal {text[:_MAX_LENGTH]!r} cannot be read. Write a metric, then >=, <=, > or <, then a bound with "
            "its unit, as in 'D95% >= 47.5 Gy', 'D2cc < 60 Gy', 'V20Gy <= 30%' or 'Dmean <= 26 Gy'."
        )
    letter, at, at_unit, named, comparison, bound, unit = match.groups()
    if named == "mean":
        metric, at, at_unit = "mean", 0.0, ""
    elif named:
        metric, at, at_unit = "D", _NAMED[named], "%"
    elif letter == "v" and not at_unit:
        raise InputError(f"The goal {text!r} is ambiguous. Write V{at}Gy, or V{at}% for a share of the prescription.")
    else:
        metric, at, at_unit = letter.upper(), _number(at, at_unit, text), UNITS[at_unit or "%"]
    comparison = "".join(comparison.split())
    limit = _number(bound, unit, text)
    requirement = Requirement(text.strip(), metric, at, at_unit, comparison, limit, UNITS.get(unit, ""))
    _check_units(requirement)
    return requirement


def _number(digits: str, unit: str | None, text: str) -> float:
    values = readings(digits)
    if not values:
        raise InputError(f"The goal {text!r} cannot be read: {digits} is not a number. Correct it.")
    small, large = min(values.values()), max(values.values())
    # No dose has thousands of Gy or percent. A point marks thousands in much of Europe, but seldom in a volume.
    doubtful = unit == "cgy" or (UNITS.get(unit or "") == "cc" and "," in digits)
    if doubtful and is_ambiguous(values) and large < 100_000:
        raise InputError(
            f"The goal {text!r} is ambiguous: {digits} could be {large:g} or {small:.3f}. Write it with no mark of "
            "thousands, or with another number of decimals."
        )
    return small


def _check_units(asked: Requirement) -> None:
    goal = f"The goal {asked.text!r}"
    if asked.metric == "V":
        if asked.at_unit not in _DOSE_UNITS:
            raise InputError(f"{goal} has a volume after V. V takes a dose, as in V20Gy; D takes a volume, as in D2cc.")
        if asked.unit not in _VOLUME_UNITS:
            raise InputError(f"{goal} bounds a volume. Give the bound in % or cc.")
    else:
        if asked.metric == "D" and asked.at_unit not in _VOLUME_UNITS:
            raise InputError(f"{goal} has a dose after D. D takes a volume, as in D95%; V takes a dose, as in V20Gy.")
        if asked.unit not in _DOSE_UNITS:
            raise InputError(f"{goal} bounds a dose. Give the bound in Gy, cGy or % of the prescription.")
    if asked.volume_unit == "%" and (asked.bound if asked.metric == "V" else asked.at) > 100:
        raise InputError(f"{goal} speaks of more than 100% of the structure. Give a volume from 0 to 100%, or in cc.")


def bind_goal(case: Case, structure: str, require: str, prescription_gy: float | None) -> Goal:
    """A goal that is sure to have a value for any dose on `case`."""
    asked = parse_requirement(require)
    name = case.structure_name(structure)
    goal = f"The goal {asked.text!r} on {name!r}"
    voxels = len(case.structures[name])
    volume_cc = case.volume_cc(name) if case.grid else None
    if not voxels:
        raise InputError(f"{goal} cannot be checked: the structure is empty. Remove the goal.")
    if asked.volume_unit == "cc":
        if volume_cc is None:
            raise InputError(f"{goal} is in cc, but the case has no grid to give a voxel's size. Give the volume in %.")
        if asked.metric == "D" and asked.at > volume_cc * (1 + 1e-12):
            raise InputError(f"{goal} asks for more than the structure's {volume_cc:.4g} cc. Give a smaller volume.")
    if asked.dose_unit == "%" and not (prescription_gy and prescription_gy > 0):
        raise InputError(
            f"{goal} has a dose in % of the prescription, but no prescription applies. Give one, or the dose in Gy."
        )
    return Goal(name, asked, prescription_gy, volume_cc)


def prescribed_goal(case: Case, structure: str, require: str, doses: dict[str, float]) -> Goal:
    """A dose in % is of the structure's own prescription if it has one, and else of the highest."""
    return bind_goal(
        case, structure, require, doses.get(case.structure_name(structure), max(doses.values(), default=None))
    )


def metric_goal(case: Case, structure: str, metric: str, doses: dict[str, float]) -> Goal:
    """A goal whose value is the metric: in Gy, or in % for a V."""
    bound = " >= 0%" if metric.strip().casefold().startswith("v") else " >= 0 Gy"
    if not _PATTERN.fullmatch(_plain(metric + bound)):
        raise InputError(
            f"The metric {metric[:_MAX_LENGTH]!r} cannot be read. Write one such as 'D95%', 'D2cc', 'V20Gy' or 'Dmean'."
        )
    try:
        return prescribed_goal(case, structure, metric + bound, doses)
    except InputError as error:
        fault = str(error).replace(bound, "").removesuffix(" Remove the goal.")
        raise InputError(fault.replace("The goal", "The metric")) from None
