"""Job files: how they are read, written back and refused."""

import tomllib
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plans import prepare, tiny_case, tiny_job, write_job

import bixel

TEXT = 'case = "../c.zarr"\n\n[[objective]]\nstructure = "Rückenmark"\ndose = 20\nover = 1\n'


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return tiny_case(tmp_path_factory.mktemp("job") / "tiny.zarr")


def angles(job):
    return [(beam.gantry, beam.couch, beam.couch_z) for beam in prepare(bixel.Job.load(job)).candidates]


def phantom(**beams):
    return {"case": "phantom:c-shape", "grid_mm": 10, "beams": beams}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_means_the_same_however_it_was_saved(tmp_path, encoding, newline):
    path = tmp_path / "my plan.toml"
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    with pytest.warns(bixel.InputWarning, match="Windows-1252") if encoding == "cp1252" else nullcontext():
        job = bixel.Job.load(path)
    assert (job.objective[0].structure, job.objective[0].over, job.objective[0].under) == ("Rückenmark", 1, 0)
    assert (Path(job.case), Path(job.output)) == (tmp_path.parent / "c.zarr", tmp_path / "runs" / "my plan")


def test_a_job_pasted_with_no_break_spaces(case, tmp_path):
    path = write_job(tmp_path / "job.toml", tiny_job(case.path))
    pasted = (line if line.startswith("case") else line.replace(" ", "\xa0") for line in path.read_text().split("\n"))
    path.write_text("\n".join(pasted), encoding="utf-8")
    study = prepare(bixel.Job.load(path))
    assert [term.structure for term in study.job.objective] == ["PTV", "Spinal Cord"] and len(study.goals) == 2


def test_a_dict_takes_paths_arrays_and_cases(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    job = bixel.Job.load({"case": case, "output": Path("out"), "Beams": {"gantry": np.arange(2), "Couch-Z": 5}})
    assert (job.case, job.output) == (str(case.path), str(tmp_path / "out"))
    assert (job.beams.gantry, job.beams.couch_z) == ([0, 1], [5])


@given(st.text(), st.floats(0, 1e30), st.lists(st.floats(-720, 720), min_size=1, max_size=3))
def test_a_written_job_reads_back_the_same(name, number, gantry):
    term = {"structure": name, "dose": number, "over": number, "exclude": [name]}
    job = bixel.Job(case="c", beams={"gantry": gantry}, objective=term, goal={"structure": name, "require": name})
    assert bixel.Job(**tomllib.loads(job.to_toml())).model_dump() == job.model_dump()


TERM = {"structure": "PTV", "dose": 50, "under": 1}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"objectives": []}, "unknown key 'objectives'. Did you mean 'objective'"),
        ({"solver": {"tolerence": 1}}, "solver has an unknown key 'tolerence'. Did you mean 'tolerance'"),
        ({"solver": {"placement": "gpu"}}, "'auto', 'task' or 'graph'"),
        ({"solver": 3}, "solver must be a table"),
        ({"case": None}, "case is missing"),
        ({"case": ""}, "case must"),
        ({"objective": [TERM, TERM | {"over": -1}]}, "objective 2 over must not be negative"),
        ({"objective": TERM | {"power": 0.5}}, "power must be greater than or equal to 1"),
        ({"objective": TERM | {"dose": float("nan")}}, "dose must be a finite number"),
        ({"objective": TERM | {"under": True}}, "under must be a number"),
        ({"objective": TERM | {"under": 0}}, "weight above 0"),
        ({"objective": TERM | {"type": "geud"}}, "needs the key 'a'"),
        ({"objective": TERM | {"volume": 95}}, "'volume', which type = 'penalty' does not use"),
        ({"objective": TERM | {"exclude": "Spinal Chord"}}, "Did you mean 'Spinal Cord'"),
        ({"objective": TERM | {"exclude": "PTV"}}, "empty once PTV is excluded"),
        ({"goal": {"structure": "PTVV", "require": "Dmax < 1 Gy"}}, "Did you mean 'PTV'"),
        ({"beams": {"gantry": [0, 1], "couch": [0, 1, 2]}}, "combine = true"),
        ({"beams": {"gantry": 90}}, "no beam at gantry 90°"),
        ({"beams": {"couch": 90}}, "couch without gantry"),
        ({"beams": {"beamlet_mm": 10}}, "no CT"),
        ({"grid_mm": 5}, "Leave grid_mm out"),
        (phantom(couch=[0, 10]) | {"objective": [], "goal": []}, "combine = true"),
    ],
)
def test_a_bad_job_is_refused_in_one_line(case, changes, message):
    with pytest.raises(bixel.InputError, match=message) as refusal:
        prepare(bixel.Job.load(tiny_job(case.path) | changes))
    assert "\n" not in str(refusal.value)


def test_lists_pair_up_repeat_or_combine():
    assert angles(phantom(gantry=[0, -90], couch=[10, 20], couch_z=5)) == [(0, 10, 5), (270, 20, 5)]
    combined = angles(phantom(gantry=[0, 90], couch_z=[0, 5], combine=True))
    assert combined == [(0, 0, 0), (90, 0, 0), (0, 0, 5), (90, 0, 5)]


def test_stored_beams_are_picked_by_angle(case):
    assert angles(tiny_job(case.path, beams={"gantry": [-120, 360]})) == [(240, 0, 0), (0, 0, 0)]
