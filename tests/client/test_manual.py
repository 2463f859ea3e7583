"""The manual's examples run as they are written, and its links lead somewhere."""

import re
import tomllib
from pathlib import Path

import pytest

import bixel

ROOT = Path(__file__).parents[2]
PAGES = {path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def examples(language):
    found = [
        (path, code) for path, text in PAGES.items() for code in re.findall(rf"```{language}\n(.*?)```", text, re.S)
    ]
    return [pytest.param(code, id=path.stem) for path, code in found]


@pytest.mark.slow
@pytest.mark.parametrize("code", examples("toml"))
def test_each_job_runs(code, tmp_path, monkeypatch):
    """One that names no case is a part of a job."""
    monkeypatch.chdir(tmp_path)
    job = {"case": "phantom:head-neck", "grid_mm": 10} | tomllib.loads(code)
    if "goals" in job:
        Path(job["goals"]).write_text("Structure,Goal\nSpinalCord,Dmax <= 45 Gy\n")
    assert bixel.run(job).summary["status"] == "done"


@pytest.mark.slow
@pytest.mark.parametrize("code", examples("python"))
def test_each_script_runs(code, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if "slurm" in code:  # tests/schedulers/test_cluster.py makes these calls
        assert compile(code, "example", "exec").co_names
        return
    names = {}
    exec(code, names)
    assert capsys.readouterr().out or "read_beam" in names


def test_links_lead_to_pages_and_headings():
    def anchors(text):
        return {
            re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in re.findall(r"^#+ (.*)", text, re.M)
        }

    broken = []
    for path, text in PAGES.items():
        for page, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
            target = (path.parent / page).resolve() if page else path
            if not target.exists() or (anchor and anchor not in anchors(PAGES[target])):
                broken.append((path.name, page, anchor))
    assert broken == []
