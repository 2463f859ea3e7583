"""The tutorials, run as a reader runs them. `.ci/run` runs them once more, from an installed wheel."""

import csv
import os
import re
import subprocess
import sys

import pydicom
import pytest
from conftest import ROOT
from holding import until
from slurm import queued_jobs, slurm  # noqa: F401

import bixel

TUTORIALS = ROOT / "docs" / "tutorials"
IN_A_CELL = """
level = 40
def squares(dose):
    return ((dose - level) ** 2).mean(), 2 * (dose - level) / len(dose)
own = {"case": "phantom:cylinder", "grid_mm": 10}
own |= {"objective": [{"structure": "Target", "dose": 50, "function": squares}]}
own |= {"beams": {"gantry": [0, 120, 240], "full_kernels": False}, "cluster": {"processes": True}}
plan = bixel.run(own, progress=False)
print(round(plan.dose.ravel()[plan.case.structures["Target"]].mean()))
"""


@pytest.mark.slow
def test_the_notebook_shows_its_progress_and_exports_an_arc(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    book = nbformat.read(TUTORIALS / "first-plan.ipynb", 4)
    assert not any(cell.get("outputs") for cell in book.cells)
    book.cells.append(nbformat.v4.new_code_cell(IN_A_CELL))
    nbclient.execute(book)
    nbformat.write(book, "executed.ipynb")
    outputs = [output for cell in book.cells for output in cell.get("outputs", ())]
    case, bars, result = [own.data["text/html"] for own in outputs if "text/html" in own.get("data", ())]
    assert "Rectum" in case and "4 of 4 goals met" in result
    assert "Ran for" in bars and re.search(r'Solve</span><progress [^>]*value="1', bars)
    assert sum("image/png" in own.get("data", ()) for own in outputs) == 2
    assert [own.text for own in outputs if own.get("name") == "stderr"] == []
    assert [own.text for own in book.cells[-1].outputs] == ["40\n"]
    (arc,) = pydicom.dcmread("first-plan/export/rtplan.dcm").BeamSequence
    assert arc.BeamType == "DYNAMIC" and arc.ControlPointSequence[0].GantryRotationDirection == "CW"


def run_cohort(folder, *arguments, **environment):
    (script,) = re.findall(r"```python\n(.*?)```", (TUTORIALS / "cohort.md").read_text(encoding="utf-8"), re.S)
    (folder / "cohort.py").write_text(script, encoding="utf-8")
    words = [sys.executable, "cohort.py", *arguments]
    subprocess.run(words, cwd=folder, env=os.environ | environment, check=True, timeout=600)
    with (folder / "runs" / "cord" / "results.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] for row in rows] == ["done"] * 9 and (folder / "closest.png").stat().st_size
    means = [float(row["Cord Dmean"]) for row in rows]
    assert all(means[first] > means[first + 1] > means[first + 2] for first in (0, 3, 6))


@pytest.mark.slow
def test_the_cohort_runs_on_local_workers(tmp_path):
    run_cohort(tmp_path)


@pytest.mark.cluster
def test_the_cohort_runs_on_slurm(slurm, tmp_path):  # noqa: F811
    run_cohort(tmp_path, "slurm", DASK_JOBQUEUE__SLURM__INTERFACE="lo")
    assert "Registered to" in bixel.Handle(tmp_path / "runs" / "cord").logs()
    until(lambda: not queued_jobs(), 30)


def test_the_tutorials_links_lead_to_pages():
    for page in ("cohort.md", "first-plan.ipynb", "predicted-dose.ipynb"):
        links = re.findall(r"\]\(([\w./-]+\.md)", (TUTORIALS / page).read_text(encoding="utf-8"))
        assert links and [link for link in links if not (TUTORIALS / link).is_file()] == []


@pytest.mark.slow
def test_the_notebook_goes_from_a_predicted_dose_to_an_exported_plan(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.chdir(tmp_path)
    nbclient.execute(nbformat.read(TUTORIALS / "predicted-dose.ipynb", 4))
    result = bixel.Result.open("predicted-dose/run")
    assert result.summary["verdict"]["met"] and result.metric("PTV", "Dmax") < 1.1 * 79
    assert len(pydicom.dcmread("predicted-dose/export/rtplan.dcm").BeamSequence) >= 8
