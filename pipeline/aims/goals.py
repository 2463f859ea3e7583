"""Clinical goals such as "D95% >= 47.5 Gy": reading them, tying them to a case, and checking a dose against them."""

import math
import operator
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.datasets.store.case import Case
from bixel.datasets.tables.numerals import is_ambiguous, readings
from bixel.pipeline.aims.biology import MODEL, MODELS, exponent_of, read_model

_COMPARISONS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
_SPELLINGS = {"≥": ">=", "⩾": ">=", "≧": ">=", "=>": ">=", "≤": "<=", "⩽": "<=", "≦": "<=", "=<": "<="}
UNITS = {"gy": "Gy", "cgy": "cGy", "%": "%", "cc": "cc", "cm3": "cc", "cm^3": "cc", "ml": "cc"}
_NAMED = {"max": 0.0, "maximum": 0.0, "median": 50.0, "min": 100.0, "minimum": 100.0}  # each is a D at this percentage
_DOSE_UNITS, _VOLUME_UNITS = ("Gy", "cGy", "%"), ("%", "cc")
NUMERAL = r"[.,]?[0-9]+(?:[.,][0-9]+)*(?:e[-+]?[0-9]{1,3})?"
_AMOUNT = rf"({NUMERAL})\s*({'|'.join(map(re.escape, UNITS))})?"
_BOUND = rf"\s*([<>]\s*=|[<>])\s*{_AMOUNT}"
_PATTERN = re.compile(rf"(?:([dv])[\s_]*{_AMOUNT}|(?:d[\s_]*)?(mean|{'|'.join(_NAMED)})(?:\s*dose)?){_BOUND}")
_AUTHOR = r"paddick(?:['’]s)?|rtog|icru(?:[\s-]*83)?"
# An index: whose it is, its name, its isodose with the unit, and again whose it is.
INDEX = (
    rf"(?:({_AUTHOR})[\s_]*)?(p?ci|cn|hi|gi|r(?=[\s_]*(?:50|100))|(?:conformity|homogeneity|gradient)\s*index|"
    rf"conformation\s*number)[\s_]*(?:\(?{_AMOUNT}\)?)?(?:[\s_,-]*\(?({_AUTHOR})\)?)?"
)
_INDEX_PATTERN = re.compile(INDEX + _BOUND)
_MODEL_PATTERN = re.compile(MODEL + _BOUND)
_ABBREVIATIONS = {"conformity": "ci", "homogeneity": "hi", "gradient": "gi", "conformation": "cn"}
_INDICES = {
    "ci": {"": "CI", "rtog": "CI", "padd": "Paddick CI"},
    "pci": {"": "Paddick CI", "padd": "Paddick CI"},
    "cn": {"": "Paddick CI"},
    "hi": {"": "HI", "icru": "HI", "rtog": "RTOG HI"},
    "gi": {"": "GI", "padd": "GI"},
    "r": {"": "CI", "rtog": "CI"},  # R50 is the CI of the 50% isodose
}
_RATIO = r"[,;\s]*(?:(?:α|a|alpha)\s*/?\s*(?:β|ß|b|beta)\s*[=:]?\s*)?([0-9]{1,2}(?:[.,][0-9]{1,2})?)(?![0-9])(?:\s*gy)?"
# "EQD2(3)", "EQD2_3", "EQD2 α/β = 3" or "(EQD2, a/b 3 Gy)"; or with no ratio, which is refused.
# BED is written in the same ways, and as "BED10".
EQD2 = re.compile(
    r"([(\[]\s*)?(?:eqd\s*2|\bbed(?=\s*[(\[<>≤≥]|[_0-9]|[,;\s]*[αa]\s*/))"
    rf"(?:\s*[(\[]{_RATIO}\s*[)\]]|(?:_|(?<=bed)(?=[0-9])|(?=[,;\s]*[αa])){_RATIO})?(?(1)\s*[)\]])",
    re.IGNORECASE,
)
_MAX_LENGTH = 200

Doses = TypeVar("Doses", float, Floats)


@dataclass(frozen=True)
class Requirement:
    """`metric` at `at`, compared with `bound`. Dmax, Dmedian and Dmin are held as D0%, D50% and D100%.

    An index is "CI", "Paddick CI", "GI", "HI" or "RTOG HI". It is `at` an isodose, but for "HI".
    """

    text: str
    metric: str  # "D", the dose at a volume; "V", the volume at a dose; "mean"; an index; or one of `MODELS`
    at: float  # 0 for the mean
    at_unit: str  # "%" or "cc" for D; "Gy", "cGy" or "%" for V; "" for the mean
    comparison: str  # ">=", "<=", ">" or "<"
    bound: float
    unit: str  # of the bound; "" for an index
    alpha_beta: float | None = None  # in Gy, where its doses are EQD2 or BED
    scale: str = "EQD2"
    parameters: tuple[float, ...] = ()  # of a model

    @property
    def is_index(self) -> bool:
        return self.metric not in ("D", "V", "mean", *MODELS)

    @property
    def is_plain(self) -> bool:
        """Whether it is a bound on physical dose as it stands."""
        return self.metric in ("D", "V") or (self.metric == "mean" and not self.alpha_beta)

    @property
    def steers(self) -> bool:
        """All do but those that ask for a worse plan."""
        return self.metric not in ("Paddick CI", "GI", "HI") or (">" in self.comparison) == (
            self.metric == "Paddick CI"
        )

    @property
    def is_of_coverage(self) -> bool:
        is_maximum = self.metric == "D" and self.at_unit == "%" and not self.at
        return self.is_plain and ">" in self.comparison and not is_maximum

    @property
    def is_of_gradient(self) -> bool:
        return self.metric == "GI" or (self.metric == "CI" and self.at_unit == "%" and self.at <= 50)

    @property
    def name(self) -> str:
        """The metric, as it was written."""
        name = re.split("=?[<>≤≥⩽⩾≦≧]", EQD2.sub(" ", unicodedata.normalize("NFKC", self.text)))[0].strip()
        return f"{name} {self.scale}({self.alpha_beta:g})" if self.alpha_beta else name

    @property
    def dose_unit(self) -> str:
        return self.unit if self.metric in ("D", "mean", "gEUD") else self.at_unit

    @property
    def volume_unit(self) -> str:
        return self.unit if self.metric == "V" else self.at_unit if self.metric == "D" else ""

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
    fractions: int | None = None  # for EQD2 and BED
    prior: bool = True  # whether earlier courses count, if there are any

    @property
    def exponent(self) -> float:
        """Of the generalised mean dose that rises and falls most like a mean or a model."""
        asked = self.requirement
        own = exponent_of(asked.metric, asked.parameters) if asked.parameters else 1.0
        daily = self.to_gy(asked.bound if asked.metric in ("mean", "gEUD") else sum(asked.parameters[:1]))
        daily /= self.fractions or 1
        return own * (1 + daily / (daily + asked.alpha_beta)) if asked.alpha_beta else own

    @property
    def _divisor(self) -> float:
        """Of D · (D/n + α/β)."""
        return (self.requirement.alpha_beta or 0.0) + 2 * (self.requirement.scale == "EQD2")

    def to_gy(self, dose: Doses) -> Doses:
        """A dose in the requirement's unit, as a physical dose in Gy."""
        gy: Any = dose if self.requirement.dose_unit == "Gy" else dose * self.gy_per_hundred() / 100
        if (ratio := self.requirement.alpha_beta) and self.fractions:
            gy = 2 * gy * self._divisor / (ratio + (ratio**2 + 4 * gy * self._divisor / self.fractions) ** 0.5)
        elif self.requirement.dose_unit != "Gy":
            gy = round(gy, 12)
        return cast(Doses, gy)

    def from_gy(self, dose_gy: Doses) -> Doses:
        if (ratio := self.requirement.alpha_beta) and self.fractions:
            dose_gy = dose_gy * (dose_gy / self.fractions + ratio) / self._divisor
        return dose_gy if self.requirement.dose_unit == "Gy" else 100 * dose_gy / self.gy_per_hundred()

    def to_percent(self, volume: float) -> float:
        """A volume in the requirement's unit, as a percentage of the structure."""
        return 100 * volume / self.volume_cc if self.volume_cc and self.requirement.volume_unit == "cc" else volume

    def from_percent(self, percent: float) -> float:
        return percent * self.volume_cc / 100 if self.volume_cc and self.requirement.volume_unit == "cc" else percent

    def gy_per_hundred(self) -> float:
        return self.prescription_gy if self.prescription_gy and self.requirement.dose_unit == "%" else 1.0


def _plain(text: str) -> str:
    plain = unicodedata.normalize("NFKC", text).casefold().strip().removesuffix(".")
    plain = re.sub(r"(?<![0-9.,])([1-9][0-9]?)[ '’]([0-9]{3})(?![0-9])", r"\1\2", plain)  # "4 500 cGy"
    plain = plain.replace("e−", "e-")
    plain = re.sub(rf"^d[\s_]*max\s*\(\s*({NUMERAL}\s*(?:cc|cm3|ml))\s*\)", r"d\1", plain)  # "DMax (0.1 cc)"
    for spelling, comparison in _SPELLINGS.items():
        plain = plain.replace(spelling, comparison)
    return plain


def parse_requirement(text: str) -> Requirement:
    plain = _plain(text) if len(text.strip()) <= _MAX_LENGTH else ""
    if not (marked := EQD2.search(plain)):
        return _requirement(plain, text)
    asked = _requirement(_plain(plain.replace(marked[0], " ", 1)), text)
    scale = "BED" if "bed" in marked[0] else "EQD2"
    if not (ratio := float((marked[2] or marked[3] or "0").replace(",", "."))):
        raise InputError(f"The goal {text!r} needs the tissue's α/β, above 0. Write {scale}(3) for 3 Gy.")
    if asked.is_index or asked.dose_unit == "%":
        raise InputError(
            f"The goal {text!r} is in {scale}, so it needs a D, a V or a mean, with its dose in Gy or cGy."
        )
    return replace(asked, alpha_beta=ratio, scale=scale)


def _requirement(plain: str, text: str) -> Requirement:
    if match := _INDEX_PATTERN.fullmatch(plain):
        return _index(match, text)
    if match := _MODEL_PATTERN.fullmatch(plain):
        return _model(match, text)
    if not (match := _PATTERN.fullmatch(plain)):
        raise InputError(
            f"The goal {text[:_MAX_LENGTH]!r} cannot be read. Write a metric, then >=, <=, > or <, then a bound with "
            "its unit, as in 'D95% >= 47.5 Gy', 'D2cc < 60 Gy', 'V20Gy <= 30%', 'Dmean <= 26 Gy' or 'CI < 1.2'."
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


def _index(match: re.Match[str], text: str) -> Requirement:
    before, name, at, at_unit, after, comparison, bound, unit = match.groups()
    name = next((short for word, short in _ABBREVIATIONS.items() if name.startswith(word)), name)
    author, goal = (before or after or "")[:4], f"The goal {text!r}"
    metric, limit = _INDICES[name].get(author), _number(bound, unit, text)
    if metric is None or (at and "HI" in metric):
        raise InputError(f"{goal} names no known index. Write CI, Paddick CI, HI, RTOG HI, GI or R50.")
    if unit and (metric, unit) != ("HI", "%"):
        raise InputError(f"{goal} bounds an index, which is a ratio. Give the bound no unit.")
    isodose, isodose_unit = _number(at, at_unit, text) if at else 100.0, UNITS[at_unit or "%"]
    if isodose_unit == "cc" or isodose < (10 if isodose_unit == "%" else 1e-3):
        raise InputError(f"{goal} names no usual isodose. Write one as in CI95% or CI57Gy.")
    if metric == "HI" and not unit and limit >= 1:
        raise InputError(
            f"{goal} is ambiguous: HI is (D2% − D98%) / D50%, which is near 0. Write RTOG HI for Dmax over the "
            "prescription, or give the bound in %."
        )
    if metric == "Paddick CI" and limit > 1:
        raise InputError(f"{goal} is ambiguous: Paddick's index is at most 1. For its inverse, give 1 over the bound.")
    place = (0.0, "") if metric == "HI" else (isodose, isodose_unit)
    return Requirement(text.strip(), metric, *place, "".join(comparison.split()), limit, unit or "")


def _model(match: re.Match[str], text: str) -> Requirement:
    name, listed, comparison, bound, unit = match.groups()
    (model, parameters), limit = read_model(name, listed, text), _number(bound, unit, text)
    asked = Requirement(text.strip(), model, 0.0, "Gy", "".join(comparison.split()), limit, UNITS.get(unit, ""))
    if model == "gEUD":
        _check_units(asked)
    elif asked.unit not in ("", "%") or limit > (100 if asked.unit else 1):
        raise InputError(f"The goal {text!r} bounds a probability. Give the bound from 0 to 1, or in %.")
    return replace(asked, parameters=parameters)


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


def bind_goal(
    case: Case, structure: str, require: str, prescription_gy: float | None, fractions: int | None = None
) -> Goal:
    """A goal that is sure to have a value for any dose on `case`."""
    asked = parse_requirement(require)
    name = case.structure_name(structure)
    goal = f"The goal {asked.text!r} on {name!r}"
    voxels = len(case.structures[name])
    volume_cc = case.volume_cc(name) if case.grid else None
    if not voxels:
        raise InputError(
            f"{goal} cannot be checked: the structure is empty. Remove the goal, or list the structure in may_lack."
        )
    if asked.volume_unit == "cc":
        if volume_cc is None:
            raise InputError(f"{goal} is in cc, but the case has no grid to give a voxel's size. Give the volume in %.")
        if asked.metric == "D" and asked.at > volume_cc * (1 + 1e-12):
            raise InputError(f"{goal} asks for more than the structure's {volume_cc:.4g} cc. Give a smaller volume.")
    if asked.dose_unit == "%" and not (prescription_gy and prescription_gy > 0):
        if asked.is_index:
            raise InputError(f"{goal} refers to the prescription, but no prescription applies. Give one.")
        raise InputError(
            f"{goal} has a dose in % of the prescription, but no prescription applies. Give one, or the dose in Gy."
        )
    if asked.alpha_beta and not fractions:
        raise InputError(f"{goal} is in {asked.scale}, but the number of fractions is not known. Give `fractions`.")
    return Goal(name, asked, prescription_gy, volume_cc, fractions=fractions)


def prescribed_goal(
    case: Case, structure: str, require: str, doses: dict[str, float], fractions: int | None = None
) -> Goal:
    """A dose in % is of the structure's own prescription if it has one, and else of the highest."""
    prescription_gy = doses.get(case.structure_name(structure), max(doses.values(), default=None))
    return bind_goal(case, structure, require, prescription_gy, fractions)


def metric_goal(case: Case, structure: str, metric: str, doses: dict[str, float], fractions: int | None) -> Goal:
    """A goal whose value is the metric: in Gy, in % for a V, or a plain number for an index or a probability."""
    plain = _plain(EQD2.sub(" ", _plain(metric[:_MAX_LENGTH])))
    bound = " >= 0" + ("" if re.fullmatch(rf"{INDEX}|n?tcp.*", plain) else "%" if plain.startswith("v") else " Gy")
    if not any(pattern.fullmatch(plain + bound.lower()) for pattern in (_PATTERN, _INDEX_PATTERN, _MODEL_PATTERN)):
        raise InputError(
            f"The metric {metric[:_MAX_LENGTH]!r} cannot be read. Write one such as 'D95%', 'D2cc', 'V20Gy', 'Dmean', "
            "'CI', 'gEUD(8)' or 'Dmax EQD2(3)'."
        )
    try:
        return prescribed_goal(case, structure, metric + bound, doses, fractions)
    except InputError as error:
        fault = str(error).replace(bound, "").partition(" Remove the goal")[0]
        raise InputError(fault.replace("The goal", "The metric")) from None


def doubts_of(goals: Sequence[Goal], fractions_given: bool, *, optimises: bool) -> Iterator[str]:
    def listed(chosen: Iterable[Goal]) -> str:
        return "; ".join(f"{goal.structure} {goal.requirement.text}" for goal in chosen)

    if optimises and (measured := listed(goal for goal in goals if not goal.requirement.steers)):
        yield f"These goals ask for a worse plan, so they are checked but do not steer: {measured}."
    if not fractions_given and (first := next((goal for goal in goals if goal.requirement.alpha_beta), None)):
        scale, count = first.requirement.scale, first.fractions
        yield f"The job gives no number of fractions, so {scale} is that of {count}. Set it under [delivery]."
    plain = [goal for goal in goals if goal.requirement.metric == "CI" and "rtog" not in goal.requirement.text.lower()]
    capped = {goal.structure for goal in plain if "<" in goal.requirement.comparison}
    if floors := listed(goal for goal in plain if goal.structure not in capped):
        yield f"CI is RTOG's index, which rises as dose spills: {floors}. If Paddick's is meant, write 'Paddick CI'."
