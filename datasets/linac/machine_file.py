"""Bixel's own machine file: a beam's parameters in TOML, as `bixel commission` writes them."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.linac.machine import Machine
from bixel.datasets.tables.toml_tables import Document, NonNegative, Number, read_file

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
    skin: tuple[float, ...] = ()
    skin_mm: tuple[float, ...] = ()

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
            self.skin,
            self.skin_mm,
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


_Beta = Annotated[Number, Field(ge=1e-5, le=10)]
_Weights = tuple[Annotated[NonNegative, Field(le=1e4)], ...]


class _MachineFile(Document):
    _subject: ClassVar[str] = "The machine"

    bixel_machine: int
    energy_mv: Annotated[Number, Field(ge=0.5, le=50)] | None = None
    unflattened: bool = False
    sad_mm: Annotated[Number, Field(ge=300, le=3000)]
    attenuation: Annotated[Number, Field(ge=1e-4, le=0.1)]
    betas: tuple[_Beta, _Beta, _Beta]
    penumbra_mm: Annotated[Number, Field(ge=1, le=30)]
    widths_mm: Annotated[tuple[Annotated[NonNegative, Field(le=REACH_MM)], ...], Field(min_length=1, max_length=1000)]
    weights: tuple[_Weights, ...]
    off_axis_mm: Annotated[tuple[Annotated[NonNegative, Field(le=600)], ...], Field(max_length=1000)] = ()
    off_axis_fluence: tuple[Annotated[NonNegative, Field(le=3)], ...] = ()
    softening: Annotated[Number, Field(ge=-0.001, le=0.002)] = 0.0
    skin: tuple[Annotated[NonNegative, Field(le=10)], ...] = ()
    skin_mm: tuple[Annotated[Number, Field(ge=0.5, le=50)], ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _of_this_format(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Before all else, as another format's keys would be unknown."""
        version = next((value for key, value in given.items() if key.casefold() == FORMAT_KEY), None)
        if version is None:
            raise ValueError(f"has no line {FORMAT_KEY} = {FORMAT_VERSION}. Give a file that `bixel commission` wrote")
        if version not in (FORMAT_VERSION, str(FORMAT_VERSION)):
            raise ValueError(f"has no line {FORMAT_KEY} = {FORMAT_VERSION}. Upgrade Bixel, if a newer one wrote it")
        return given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        radii = self.off_axis_mm
        if self.attenuation in self.betas:
            fault = "each of betas must differ from attenuation"
        elif any(0 < width < 0.5 for width in self.widths_mm):
            fault = "each of widths_mm must be 0, or 0.5 or more"
        elif [len(row) for row in self.weights] != [len(self.widths_mm)] * 3:
            fault = f"weights must be 3 × {len(self.widths_mm)} numbers"
        elif not np.any(self.weights):
            fault = "its weights are all 0"
        elif radii and (radii[0] or (np.diff(radii) <= 0).any()):
            fault = "off_axis_mm does not rise from 0"
        elif len(self.off_axis_fluence) != len(radii):
            fault = "off_axis_fluence must have a number for each of off_axis_mm"
        elif self.softening and not radii:
            fault = "softening needs off_axis_mm"
        elif (len(self.skin), len(self.skin_mm)) not in ((0, 0), (3, 3)):
            fault = "skin and skin_mm must be three numbers each"
        else:
            return self
        raise ValueError(f"cannot be used: {fault}. Make the file again")


def read_parameters(path: Path) -> Parameters:
    return Parameters(**read_file(_MachineFile, path).model_dump(exclude={FORMAT_KEY}))
