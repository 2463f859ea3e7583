"""Templates, which escape all that they are given, and pictures that lie inside the page."""

import base64
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from matplotlib import colormaps
from numpy.typing import NDArray
from PIL import Image

from bixel.pipeline.report.styles import Shown


def number(value: float, digits: int = 5) -> str:
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:,.{digits}g}"


def duration(seconds: float) -> str:
    if seconds < 600:
        return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


_TEMPLATES = Environment(
    loader=FileSystemLoader(
        [Path(__file__).parent, *(Path(__file__).parents[1] / own for own in ("methods", "commissioning"))]
    ),
    autoescape=True,
    undefined=StrictUndefined,
    optimized=False,  # each template is compiled to be rendered once or twice
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters.update(number=number, duration=duration)


def render(template: str, runs: Sequence[Shown], **values: Any) -> str:
    return _TEMPLATES.get_template(template).render(runs=runs, several=len(runs) > 1, **values)


def data_uri(image: Image.Image, kind: str = "png", **options: Any) -> str:
    file = io.BytesIO()
    image.save(file, kind, **options)
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"


def palette(name: str, low: float = 0.0, high: float = 1.0) -> NDArray[np.uint8]:
    """256 RGBA colours of one of Matplotlib's colour maps, from `low` to `high`."""
    return np.array(colormaps[name](np.linspace(low, high, 256), bytes=True))


def colour_bar(colours: NDArray[np.uint8]) -> str:
    return data_uri(Image.fromarray(colours[None]))
