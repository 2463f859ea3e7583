"""The manual's examples run as they are written, its links lead somewhere, and it has every key of a job."""

import re
import tomllib
from importlib.util import find_spec
from pathlib import Path
from typing import Literal, get_args, get_origin

import pytest

import bixel
from bixel.datasets.tables.toml_tables import Table
from bixel.pipeline.job.method import METHOD_NAMES, method_named

ROOT = Path(__file__).parents[2]
PAGES = {path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def examples(language):
    found = [
        (path, code) for path, text in PAGES.items() for code in re.findall(rf"```{language}\n(.*?)```", text, re.S)
    ]
    return [pytest.param(code, id=path.stem) for path, code in found]


def assert_sane(result):
    """No point is far over the dose that was asked for, and the hottest target has about that dose."""
    summary = result.summary
    given = max(result.metric(name, "Dmean") for name in result.case.targets)
    asked = max((summary.get("prescription") or {}).values(), default=given)
    if summary.get("style") == "stereotactic":  # prescribed to the edge, at an isodose of 60% or more
        assert asked < given < result.dose.max() < asked / 0.6
    else:
        assert given == pytest.approx(asked, rel=0.1)
        assert result.dose.max() < 1.3 * asked


@pytest.mark.slow
@pytest.mark.parametrize("code", examples("toml"))
def test_each_job_runs(code, tmp_path, monkeypatch):
    """One that names no case is a part of a job."""
    monkeypatch.chdir(tmp_path)
    job = {"case": "phantom:head-neck", "grid_mm": 10} | tomllib.loads(code)
    if "goals" in job:
        Path(job["goals"]).write_text("Structure,Goal\nSpinalCord,Dmax <= 45 Gy\n")
    result = bixel.run(job)
    assert result.summary["status"] == "done"
    for plan in result.results() if isinstance(result, bixel.Cohort) else [result]:
        assert_sane(plan)


@pytest.mark.slow
@pytest.mark.parametrize("code", examples("python"))
def test_each_script_runs(code, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # tests/schedulers/test_cluster.py makes the calls to SLURM. PyTorch is too large to install for one example.
    if "slurm" in code or ("import torch" in code and not find_spec("torch")):
        assert compile(code, "example", "exec").co_names
        return
    names = {}
    exec(code, names)
    assert capsys.readouterr().out or "read_beam" in names
    for result in names.values():
        if isinstance(result, bixel.Result):
            assert_sane(result)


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


# The page and the heading under which each table is described. A method's [search] is on the method's page.
SECTIONS = {
    "job": ("job-file", "Top level"),
    "arc": ("vmat", "`[[arc]]`"),
    "beams": ("job-file", "`[beams]`"),
    "calibration": ("machines", "Your calibration on a built-in machine"),
    "cluster": ("job-file", "`[cluster]`"),
    "delivery": ("delivery", "`[delivery]`"),
    "goal": ("job-file", "`[[goal]]`"),
    "limit": ("limits", "`[[limit]]`"),
    "mimic": ("research", "Doses"),
    "monte_carlo": ("monte-carlo", "`[monte_carlo]`"),
    "pareto": ("pareto", "`[pareto]`"),
    "prior": ("research", "Doses"),
    "normalise": ("tuning", "Normalise"),
    "objective": ("job-file", "`[[objective]]`"),
    "repair": ("limits", '`method = "repair"`'),
    "robust": ("robust", "`[robust]`"),
    "scenarios": ("robust", "`[robust]`"),
    "solver": ("job-file", "`[solver]`"),
    "steps": ("solvers", "Projected gradient"),
    "structure": ("prescription", "Derived structures"),
}


def parts_of(annotation):
    yield annotation
    for part in get_args(annotation):
        yield from parts_of(part)


def tables_in(name, table):
    yield name, table
    for key, field in table.model_fields.items():
        for part in parts_of(field.annotation):
            if key != "search" and not get_origin(part) and isinstance(part, type) and issubclass(part, Table):
                yield from tables_in(key, part)


TABLES = dict(tables_in("job", bixel.Job)) | {n: table for n in METHOD_NAMES if (table := method_named(n).search)}


@pytest.mark.parametrize("name", sorted(TABLES | SECTIONS))
def test_each_key_and_choice_is_described_with_its_table(name):
    page, heading = SECTIONS.get(name, (name, "`[search]`"))
    section = PAGES[ROOT / "docs" / f"{page}.md"].split(f"\n## {heading}\n")[1].split("\n## ")[0]
    words = set(METHOD_NAMES if name == "job" else ())
    for key, field in TABLES[name].model_fields.items():
        words |= {key}.union(*(get_args(part) for part in parts_of(field.annotation) if get_origin(part) is Literal))
    assert sorted(word for word in words if not re.search(rf'`[\["]*{word}[\]"]*`', section)) == []
