"""Templates, which escape all that they are given, and pictures that lie inside the page."""

import base64
import hashlib
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
from PIL import Image

from bixel.datasets.store.arrays import digest
from bixel.pipeline.report.palettes import Colours, on_dark
from bixel.pipeline.report.styles import Shown


def number(value: float, digits: int = 5) -> str:
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:,.{digits}g}"


def duration(seconds: float) -> str:
    if seconds < 600:
        return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


_OPTIONS: dict[str, Any] = {"autoescape": True, "optimized": False, "trim_blocks": True, "lstrip_blocks": True}
_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(
        [Path(__file__).parents[1] / own for own in ("report/templates", "report/static", "methods", "commissioning")]
    ),
    undefined=jinja2.StrictUndefined,
    # Compiling takes as long as drawing the report. Jinja checks an entry against its template, but not its options.
    bytecode_cache=jinja2.FileSystemBytecodeCache(pattern=f"bixel-{digest(jinja2.__version__, _OPTIONS)}-%s"),
    **_OPTIONS,
)
_TEMPLATES.filters.update(number=number, duration=duration, on_dark=on_dark)


def render(template: str, runs: Sequence[Shown], **values: Any) -> str:
    return _TEMPLATES.get_template(template).render(runs=runs, several=len(runs) > 1, **values)


def script_of(names: Sequence[str]) -> dict[str, str]:
    """For a template: those files as one module, and the hash by which the page lets no other script run."""
    script = "\n".join((Path(__file__).parent / "static" / name).read_text(encoding="utf-8") for name in names)
    return {"script": script, "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}


def data_uri(image: Image.Image, kind: str = "png", **options: Any) -> str:
    file = io.BytesIO()
    image.save(file, kind, **options)
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"


def colour_bar(colours: Colours) -> str:
    return data_uri(Image.fromarray(colours[None]))
