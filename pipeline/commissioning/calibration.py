"""What a monitor unit gives."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from bixel.datasets.errors import InputError
from bixel.datasets.linac.machine_file import Parameters
from bixel.datasets.tables.numerals import readings
from bixel.pipeline.commissioning.comparison import Compared, water_dose
from bixel.pipeline.commissioning.fit import rounded
from bixel.pipeline.commissioning.scans import field_name, note


def number_of(name: str, given: Any, low: float, high: float, words: str = "") -> float:
    """An option's value, which may be text."""
    values = readings(given).values() if isinstance(given, str) else [given] if isinstance(given, Real) else []
    if not (found := [float(value) for value in values if low <= float(value) <= high]):
        raise InputError(f"{name} must be {words}a number from {low:,g} to {high:,g}, not {given!r}.")
    return found[0]


@dataclass(frozen=True)
class Calibration:
    cgy_per_mu: float
    field_mm: float
    depth_mm: float | None  # None: at the maximum
    ssd_mm: float | None  # None: the point is at the isocentre

    @classmethod
    def of(cls, setup: str | float, depth_mm: str | float, cgy_per_mu: float, field_mm: float, sad_mm: float) -> Self:
        named, deepest = {"ssd": sad_mm, "sad": None}, str(depth_mm).strip().lower() in ("max", "dmax")
        word = str(setup).strip().lower()
        return cls(
            number_of("The calibration in cGy per MU", cgy_per_mu, 0.2, 3),
            number_of("The calibration field's side in mm", field_mm, 40, 400),
            None if deepest else number_of("The calibration's depth in mm", depth_mm, 4, 300, "'max' or "),
            named[word]
            if word in named
            else number_of("The set-up", setup, 400, 2500, "'ssd', 'sad' or an SSD in mm: "),
        )

    def __str__(self) -> str:
        depth = "at the depth of maximum dose" if self.depth_mm is None else f"{self.depth_mm:g} mm deep"
        where = "with that point at the isocentre" if self.ssd_mm is None else f"at an SSD of {self.ssd_mm:g} mm"
        return f"{self.cgy_per_mu:g} cGy per MU in a {field_name((self.field_mm,) * 2)} field, {depth}, {where}"

    def applied(self, fitted: Parameters) -> tuple[Parameters, float]:
        """With weights that give this dose; and the depth of the point."""
        depths, sad = np.append(np.arange(0, 60, 0.25), self.depth_mm or 0), fitted.sad_mm
        ssd = self.ssd_mm or sad
        doses = water_dose(fitted.machine(""), (self.field_mm,) * 2, ssd, np.outer(depths, (0, 0, 1)))
        at_isocentre = doses * ((ssd + depths) / sad) ** 2  # one set of kernels serves every SSD
        doses = doses if self.ssd_mm else at_isocentre
        peak = int(doses.argmax())
        at = peak if self.depth_mm is None else -1
        if depths[at] < depths[peak] and doses[at] < 0.995 * doses[peak] and depths[at] < 0.85 * depths[peak]:
            raise InputError(
                f"The calibration's depth, {depths[at]:g} mm, is in the build-up, which ends about "
                f"{depths[peak]:.0f} mm deep. Give it in mm, or 'max'."
            )
        scale = self.cgy_per_mu / doses[at]
        if not 0.9 < (most := scale * at_isocentre.max()) < 1.2:
            note(
                f"This calibration gives {most:.3g} cGy per MU at the depth of maximum dose at the isocentre, where "
                "about 1 is usual. Check that the dose is the one at the calibration's depth."
            )
        weights = tuple(rounded(scale * np.array(row), 5) for row in fitted.weights)
        return replace(fitted, weights=weights), float(depths[at])

    def check(self, depth_mm: float, curves: Sequence[Compared]) -> None:
        """An error of the fit at the calibration's point passes to every other dose."""
        for curve in curves:
            if curve.scan.is_depth_dose and curve.scan.field_mm == (self.field_mm,) * 2:
                near = np.abs(curve.scan.places_mm - depth_mm) <= max(3.0, 0.1 * depth_mm)
                error = 100 * curve.differences[near].sum() / curve.measured[near].sum() if near.any() else 0
                if not math.isclose(error, 0, abs_tol=1):
                    note(
                        f"At the calibration's depth the fit is {error:+.1f}% off the measured depth dose, so doses at "
                        f"other depths are about {-error:+.1f}% off. Give the calibration 100 mm deep instead."
                    )
