"""Bixel's own machine file: a beam's parameters in TOML, as `bixel commission` writes them."""

import math
import tomllib
from dataclasses import MISSING, asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from bixel.datasets.errors import InputError, suggest
from bixel.datasets.grid import Floats
from bixel.datasets.machine import Machine
from bixel.datasets.text import read_text

FORMAT_KEY, FORMAT_VERSION = "bixel_machine", 1
REACH_MM = 250.0  # of the kernels
_STEP_MM = 0.125
_CELL_MM2 = 0.25  # the engine sums a kernel over cells of this area


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """Component k's kernel is Σⱼ weights[k][j] · Gⱼ, where Gⱼ is a Gaussian of unit integral whose standard deviation
    is widths_mm[j]; 0 is a point. No weight is negative, so no dose is. The other fields are those of `Machine`."""

    energy_mv: float | None = None
    unflattened: bool = False
    sad_mm: float
    attenuation: float
    betas: tuple[float, float, float]
    penumbra_mm: float
    widths_mm: tuple[float, ...]
    weights: tuple[tuple[float, ...], ...]  # Gy per 100 MU
    off_axis_mm: tuple[float, ...] = ()
    off_axis_fluence: tuple[float, ...] = ()
    softening: float = 0.0

    def machine(self, name: str) -> Machine:
        radii = _STEP_MM * np.arange(round(REACH_MM / _STEP_MM) + 1.0)
        shapes = [
            np.exp(-np.minimum((radii / width) ** 2 / 2, 50)) / (2 * math.pi * width**2)
            if width
            else (radii == 0) / _CELL_MM2
            for width in self.widths_mm
        ]
        # The key hashes the kernels, so they must not depend on the last bits of one computer's exp or matrix product.
        kernels = sum(
            np.outer(own, _coarse(shape)) for own, shape in zip(np.transpose(self.weights), shapes, strict=True)
        )
        return Machine(
            name,
            self.sad_mm,
            self.attenuation,
            self.betas,
            self.penumbra_mm,
            np.array([self.sad_mm]),
            radii,
            np.array([kernels]),
            np.array([self.off_axis_mm, self.off_axis_fluence], dtype=np.float64) if self.off_axis_mm else None,
            self.softening,
            self.energy_mv,
            self.unflattened,
        )

    def text(self, comment: str = "") -> str:
        def written(value: Any) -> str:
            if not isinstance(value, tuple):
                return str(value).lower()
            if isinstance(value[0], tuple):
                return "[\n" + "".join(f"    {written(row)},\n" for row in value) + "]"
            return f"[{', '.join(map(written, value))}]"

        lines = [f"{key} = {written(value)}" for key, value in asdict(self).items() if value not in (None, ())]
        comments = ["# A photon beam for Bixel. Not for treatment.", *[f"# {comment}"] * bool(comment)]
        return "\n".join([*comments, f"{FORMAT_KEY} = {FORMAT_VERSION}", *lines, ""])


def _coarse(values: Floats) -> Floats:
    return values.astype(np.float32).astype(np.float64)


def is_machine_file(path: Path) -> bool:
    """Whether it is meant for one of these, and not for a MAT file."""
    try:
        with path.open("rb") as file:
            start = file.read(1 << 14)
    except OSError:
        return False
    return FORMAT_KEY.encode() in start.replace(b"\0", b"") and not start.startswith(b"MATLAB")


def read_parameters(path: Path) -> Parameters:
    try:
        given = tomllib.loads(read_text(path, 10**6))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"The machine file {path} is not valid TOML: {error}.") from None
    if (version := given.pop(FORMAT_KEY, None)) != FORMAT_VERSION:
        raise InputError(
            f"{path} has no line {FORMAT_KEY} = {FORMAT_VERSION}. "
            + (
                "Give a file that `bixel commission` wrote."
                if version is None
                else "Upgrade Bixel, if a newer one wrote it."
            )
        )
    keys = [field.name for field in fields(Parameters)]
    if unknown := sorted(set(given) - set(keys)):
        raise InputError(f"The machine file {path} has an unknown key {unknown[0]!r}. {suggest(unknown[0], keys)}")
    try:
        if missing := [f.name for f in fields(Parameters) if f.default is MISSING and f.name not in given]:
            raise ValueError(f"{missing[0]} is missing")
        return _checked(given)
    except ValueError as fault:
        raise InputError(f"The machine in {path} cannot be used: {fault}. Make the file again.") from None


def _checked(given: dict[str, Any]) -> Parameters:
    def numbers(key: str, shape: tuple[int, ...], low: float, high: float) -> Any:
        """As floats or tuples of them. In `shape`, −1 stands for any length up to 1,000."""
        found = np.array(given[key], dtype=object)
        fits = found.ndim == len(shape) and all(n in (-1, own) for n, own in zip(shape, found.shape, strict=True))
        if (
            not fits
            or not 0 < found.size <= 1000
            or not all(type(n) in (int, float) and low <= n <= high for n in found.flat)
        ):
            count = " × ".join(str(n) for n in shape if n > 0) or "a list of"
            raise ValueError(f"{key} must be {f'{count} numbers' if shape else 'a number'} from {low:g} to {high:g}")
        listed = found.astype(np.float64).tolist()
        return tuple(map(tuple, listed)) if len(shape) == 2 else tuple(listed) if shape else listed

    found = {
        "sad_mm": numbers("sad_mm", (), 300, 3000),
        "attenuation": numbers("attenuation", (), 1e-4, 0.1),
        "betas": numbers("betas", (3,), 1e-5, 10),
        "penumbra_mm": numbers("penumbra_mm", (), 1, 30),
        "widths_mm": (widths := numbers("widths_mm", (-1,), 0, REACH_MM)),
        "weights": numbers("weights", (3, len(widths)), 0, 1e4),
        "unflattened": given.get("unflattened", False),
    }
    if found["attenuation"] in found["betas"]:
        raise ValueError("each of betas must differ from attenuation")
    if any(0 < width < 0.5 for width in widths):
        raise ValueError("each of widths_mm must be 0, or 0.5 or more")
    if not isinstance(found["unflattened"], bool):
        raise ValueError("unflattened must be true or false")
    if "energy_mv" in given:
        found["energy_mv"] = numbers("energy_mv", (), 0.5, 50)
    if "softening" in given:
        found["softening"] = numbers("softening", (), -0.001, 0.002)
    if found.get("softening") or {"off_axis_mm", "off_axis_fluence"} & set(given):
        given = {"off_axis_mm": [], "off_axis_fluence": []} | given
        radii = found["off_axis_mm"] = numbers("off_axis_mm", (-1,), 0, 600)
        if radii[0] or (np.diff(radii) <= 0).any():
            raise ValueError("off_axis_mm does not rise from 0")
        found["off_axis_fluence"] = numbers("off_axis_fluence", (len(radii),), 0, 3)
    return Parameters(**found)
