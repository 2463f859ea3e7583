"""Models of what a dose does to a structure: gEUD, NTCP and TCP. docs/goals.md gives their formulas."""

import math
import re

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.solvers.terms import generalised_mean

MODEL = r"(g?eud|ntcp|tcp)\s*\(([^()]*)\)"  # its name, and its parameters
MODELS = {
    "gEUD": "gEUD(8), with a",
    "NTCP": "NTCP(76.9, 0.13, 0.09), with TD50, m and n",
    "TCP": "TCP(60, 2), with D50 and γ",
}
MOST_EXPONENT = 1000


def read_model(name: str, listed: str, text: str) -> tuple[str, tuple[float, ...]]:
    """From `MODEL`'s groups, in the goal `text`."""
    model = "gEUD" if name.endswith("eud") else name.upper()
    words = (re.sub(r"^.*=|gy\s*$", "", word) for word in re.split(";" if ";" in listed else ",", listed))
    try:
        values = tuple(float(word.replace(",", ".").replace("−", "-")) for word in words)
    except ValueError:
        values = ()
    signed = [abs(value) for value in values] if model == "gEUD" else values
    if len(values) != {"gEUD": 1, "NTCP": 3, "TCP": 2}[model] or not all(
        1 / MOST_EXPONENT <= v <= MOST_EXPONENT for v in signed
    ):
        raise InputError(f"The goal {text!r} needs its parameters, from 0.001 to 1000. Write it as {MODELS[model]}.")
    return model, values


def effect_of(model: str, parameters: tuple[float, ...], doses: Floats) -> float:
    """Of doses at points that stand for equal volumes: a dose in their unit, or a probability."""
    if model == "gEUD":
        return generalised_mean(doses, parameters[0])[0]
    if model == "NTCP":
        td50, m, n = parameters
        return math.erfc((td50 - generalised_mean(doses, 1 / n)[0]) / (m * td50 * math.sqrt(2))) / 2
    d50, gamma = parameters
    return float(0.5 ** np.exp(np.minimum(2 * gamma / math.log(2) * (1 - doses / d50), 600)).mean())


def exponent_of(model: str, parameters: tuple[float, ...]) -> float:
    """Of the generalised mean that rises and falls most like the effect."""
    if model == "TCP":
        return -2 * parameters[1] / math.log(2)
    return parameters[0] if model == "gEUD" else 1 / parameters[2]
