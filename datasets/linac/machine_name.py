"""The name of a built-in machine. Beams and plans know their machine by name, so it says all that sets one apart."""

import re
from dataclasses import dataclass
from typing import Literal, Self

USUAL_SAD_MM = 1000.0
_NUMBER = r"\d+(?:\.\d+)?"
_SETTINGS = re.compile(
    rf"(?P<beam>.*?)"
    rf"(?:, (?P<cgy>{_NUMBER}) cGy per MU at (?:dmax|(?P<depth>{_NUMBER}) mm), (?P<setup>SSD|SAD) set-up)?"
    rf"(?:, SAD (?P<sad>{_NUMBER}) mm)?",
    re.DOTALL,
)


@dataclass(frozen=True)
class Output:
    """What a monitor unit gives in water, on the axis of a 100 × 100 mm field."""

    cgy_per_mu: float = 1.0
    depth_mm: float | None = None  # None: at the maximum
    setup: Literal["ssd", "sad"] = "sad"  # whether the surface is at the isocentre, or the point

    def __str__(self) -> str:
        depth = "dmax" if self.depth_mm is None else f"{self.depth_mm:g} mm"
        return f"{self.cgy_per_mu:g} cGy per MU at {depth}, {self.setup.upper()} set-up"


USUAL_OUTPUT = Output()


@dataclass(frozen=True)
class MachineName:
    """As text, "6MV" or "6MV, 0.8 cGy per MU at 100 mm, SAD set-up, SAD 900 mm": what is usual is left out."""

    beam: str
    output: Output = USUAL_OUTPUT
    sad_mm: float = USUAL_SAD_MM

    @classmethod
    def of(cls, text: str) -> Self:
        """In the beam's name, case and spaces play no part, nor does the hyphen before FFF."""
        found = _SETTINGS.fullmatch(text)
        given = found.groupdict() if found else {"beam": text}
        output = USUAL_OUTPUT
        if given.get("cgy"):
            depth_mm = float(given["depth"]) if given["depth"] else None
            output = Output(float(given["cgy"]), depth_mm, "ssd" if given["setup"] == "SSD" else "sad")
        beam = re.sub("[-_]?FFF$", "-FFF", "".join(given["beam"].split()).upper())
        return cls(beam, output, float(given.get("sad") or USUAL_SAD_MM))

    def __str__(self) -> str:
        parts = [self.beam]
        if self.output != USUAL_OUTPUT:
            parts.append(str(self.output))
        if self.sad_mm != USUAL_SAD_MM:
            parts.append(f"SAD {self.sad_mm:g} mm")
        return ", ".join(parts)
