"""Line charts, as inline SVG. The plot stretches to the page's width while its text and lines keep their size."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from markupsafe import Markup, escape
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from bixel.datasets.anatomy.grid import Floats
from bixel.pipeline.report.markup import number

INK, ACCENT = "#475569", "#0f4c81"
SIDE = 10_000  # of the square in which paths are given
SYMBOLS = {"up": "M0,-6L6,5H-6Z", "down": "M0,6L6,-5H-6Z", "diamond": "M0,-5L5,0L0,5L-5,0Z"}


def round_ticks(low: float, high: float, most: int = 7, whole: bool = False) -> list[float]:
    """The multiples of 1, 2 or 5 times a power of ten that cut the range into at most `most` steps."""
    ticks = np.asarray(MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1).tick_values(low, high))
    decimals = 1 - math.floor(math.log10(ticks[1] - ticks[0]))
    rounded = ticks.round(decimals) + 0.0  # 0.3, and not 0.30000000000000004; 0, and not -0
    return [tick for tick in rounded.tolist() if low <= tick <= high]


@dataclass(frozen=True)
class Axis:
    label: str
    low: float
    high: float
    most_ticks: int = 7
    whole: bool = False  # it counts something
    log: bool = False

    @classmethod
    def about(cls, label: str, values: ArrayLike, margin: float = 0.04, *, log: bool = False, **more: Any) -> Self:
        """An axis that holds the finite values, with a margin that is a share of their range."""
        known = np.asarray(values, dtype=np.float64)
        known = known[np.isfinite(known)]
        low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 1.0)
        if log:
            return cls(label, low * (low / high) ** margin, high * (high / low) ** margin, log=True, **more)
        extra = margin * (high - low) or 0.01 * abs(high) or 1.0
        return cls(label, low - extra, high + extra, **more)

    @property
    def ticks(self) -> list[float]:
        if self.log:
            return [10.0**n for n in round_ticks(math.log10(self.low), math.log10(self.high), self.most_ticks, True)]
        return round_ticks(self.low, self.high, self.most_ticks, self.whole)

    def shares(self, values: ArrayLike) -> Floats:
        given = np.asarray(values, dtype=np.float64)
        if self.log:
            return np.asarray(np.log(given / self.low) / math.log(self.high / self.low))
        return (given - self.low) / (self.high - self.low)

    def __call__(self, value: float) -> float:
        """Its place along the axis, in %."""
        return round(100 * float(self.shares(value)), 2)

    def text(self, tick: float) -> str:
        return f"{tick:.0e}" if self.log and not 1e-4 <= tick < 1e7 else number(tick, 7)


@dataclass
class Chart:
    """Marks lie in the order of their calls. Their `data` become data- attributes, by which a script finds them."""

    description: str
    x: Axis
    y: Axis
    aspect: float = 1.8
    _paths: list[str] = field(default_factory=list)
    _symbols: list[str] = field(default_factory=list)

    def line(
        self, x: ArrayLike, y: ArrayLike, colour: str, width: float = 2, dashes: tuple[float, ...] = (), **data: int
    ) -> None:
        pattern = " ".join(f"{width * length:g}" for length in dashes) or "none"
        style = f'stroke="{colour}" stroke-width="{width}" stroke-dasharray="{pattern}"{_attributes(data)}'
        self._paths.append(f'<path fill="none" {style} d="{_steps(self._points(x, y))}"/>')

    def band(self, x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str) -> None:
        outline = np.concatenate([self._points(x, low), self._points(x, high)[::-1]])
        self._paths.append(f'<path fill="{colour}" opacity=".3" d="{_steps(outline)}"/>')

    def dots(self, x: ArrayLike, y: ArrayLike, colour: str, size: float = 6) -> None:
        """As one path, so that thousands stay small."""
        path = "".join(f"M{a},{b}h.1" for a, b in self._points(x, y).tolist())
        self._paths.append(f'<path stroke="{colour}" stroke-width="{size}" stroke-linecap="round" d="{path}"/>')

    def rings(self, x: ArrayLike, y: ArrayLike, colour: str, size: float = 6, width: float = 1) -> None:
        places = (self._points(x, y) / (SIDE / 100)).tolist()
        rings = "".join(f'<circle cx="{a}%" cy="{b}%" r="{size / 2}"/>' for a, b in places)
        self._symbols.append(f'<g fill="none" stroke="{colour}" stroke-width="{width}">{rings}</g>')

    def symbol(self, x: float, y: float, kind: str, colour: str, title: str, **data: int) -> None:
        place = f'x="{self.x(x)}%" y="{100 - self.y(y):.2f}%"{_attributes(data)}'
        path = f'<path fill="{colour}" d="{SYMBOLS[kind]}"><title>{escape(title)}</title></path>'
        self._symbols.append(f'<svg class="symbol {kind}" {place}>{path}</svg>')

    def html(self) -> Markup:
        x, y, rules = self.x, self.y, []
        for tick in x.ticks:
            rules.append(f'<line x1="{x(tick)}%" x2="{x(tick)}%" y2="100%"/>')
            rules.append(f'<text x="{x(tick)}%" y="100%" dy="17">{x.text(tick)}</text>')
        for tick in y.ticks:
            place = f"{100 - y(tick):.2f}%"
            rules.append(f'<line y1="{place}" y2="{place}" x2="100%"/>')
            rules.append(f'<text class="end" x="-6" y="{place}" dy="4">{y.text(tick)}</text>')
        left = 26 + 7 * max([4, *(len(y.text(tick)) for tick in y.ticks)])
        return Markup(
            f'<div class="chart" style="padding-left:{left}px"><div class="plot" style="aspect-ratio:{self.aspect}">'
            f'<svg role="img" aria-label="{escape(self.description)}">{"".join(rules)}'
            f'<line class="base" y1="100%" y2="100%" x2="100%"/><text x="50%" y="100%" dy="35">{escape(x.label)}</text>'
            f'<svg y="50%"><text transform="translate({13 - left}) rotate(-90)">{escape(y.label)}</text></svg>'
            f'<svg class="paths" viewBox="0 0 {SIDE} {SIDE}" preserveAspectRatio="none">{"".join(self._paths)}</svg>'
            f"{''.join(self._symbols)}</svg></div></div>"
        )

    def _points(self, x: ArrayLike, y: ArrayLike) -> Any:
        shares = np.column_stack([self.x.shares(x).ravel(), 1 - self.y.shares(y).ravel()])
        return np.rint(SIDE * shares[np.isfinite(shares).all(axis=1)].clip(-10, 10)).astype(np.int64)


def _steps(points: Any) -> str:
    """A path as its first point and each step from there, which takes half the digits."""
    if len(points) < 2:
        return ""
    steps = np.diff(points, axis=0)
    moves = " ".join(map(str, steps[steps.any(axis=1)].ravel().tolist())) or "0 0"
    return f"M{points[0, 0]} {points[0, 1]}l{moves}"


def _attributes(data: dict[str, int]) -> str:
    return "".join(f' data-{name}="{value}"' for name, value in data.items())
