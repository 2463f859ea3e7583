"""Code that the manual prints."""

import re
from pathlib import Path


def recipe():
    page = (Path(__file__).parents[2] / "docs" / "formats.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert "import bixel" not in code
    names = {}
    exec(code, names)
    return names["read_beam"]
