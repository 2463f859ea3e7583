"""A result belongs to its inputs: what resuming keeps, in a run and in a cohort, and what their folders give away."""

import json
import os
import shutil
from functools import partial
from pathlib import Path

import dicom_files as dicom
import numpy as np
import pytest
from plans import STRUCTURES, command, contents, prepare, tiny_case, tiny_job, write_job

import bixel
from bixel.pipeline.runs.fingerprint import differences, fingerprint_of, hashed_keys
from bixel.pipeline.runs.folder import claim

SHEET = "Structure,Goal\nPTV,Dmean >= {} Gy\n"
PHANTOM = {"case": "phantom:cylinder", "grid_mm": 16, "beams": {"gantry": [0, 90], "beamlet_mm": 30}}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def client():
    with bixel.Client() as client:
        yield client


def printed(job):
    return fingerprint_of(prepare(bixel.Job.load(job)))


def write_patient(folder, cord_x=(-30, -20)):
    shutil.rmtree(folder, ignore_errors=True)
    cord = ("Cord", "ORGAN", dicom.box(cord_x, (-10, 0), dicom.Z))
    contours = dicom.structure_set([dicom.BODY, dicom.PTV, cord], SOPInstanceUID="1.2.3.9")
    return dicom.write(Path(folder), [*dicom.ct(), contours])


def without_fingerprint(folder):
    summary = json.loads((folder / "summary.json").read_text())
    del summary["fingerprint"]
    (folder / "summary.json").write_text(json.dumps(summary))


def test_files_count_by_their_content_and_not_by_their_place():
    files = {
        "goals.csv": SHEET.format(50).replace("PTV", "Boost"),
        "hu.csv": "-1000,0\n0,1\n3000,2.5\n",
        "mlc.toml": 'like = "hd-120"\n',
    }

    def job(folder, **edited):
        write_patient(f"{folder}/pt", edited.get("cord", (-30, -20)))
        for name, text in files.items():
            Path(folder, name).write_text(edited.get(name[:-4].strip("."), text))
        keys = {"case": f"{folder}/pt", "goals": f"{folder}/goals.csv", "density_table": f"{folder}/hu.csv"}
        return keys | {"grid_mm": 6, "prescription": {"Boost": 60}, "delivery": {"mlc": f"{folder}/mlc.toml"}}

    first = printed(job("a"))
    assert printed(job("b") | {"cluster": {"workers": 3}, "solver": {"time_limit": 9, "placement": "task"}}) == first
    for edited, name in [
        ({"goals": SHEET.format(51).replace("PTV", "Boost")}, "goal"),
        ({"hu": "-1000,0\n0,1.1\n3000,2.5\n"}, "case"),
        ({"mlc": 'like = "agility"\n'}, "delivery mlc"),
        ({"cord": (-30, -20.4)}, "case"),  # within its voxels
    ]:
        assert differences(first, printed(job("a", **edited))) == [name]
    for key, value in {"fractions": 5, "levels": 30, "sequence": False}.items():
        usual, changed = (printed(PHANTOM | {"delivery": keys}) for keys in ({}, {key: value}))
        assert differences(usual, changed) == [f"delivery {key}"]


def test_a_key_that_nobody_has_listed_is_covered():
    def hashed(text):
        (path := Path("prior.nii").resolve()).write_text(text)
        return hashed_keys({"prior": {"doses": [{"file": str(path)}]}}, Path.read_text, ())

    assert differences(hashed("one"), hashed("another")) == ["prior doses"]


def test_the_run_to_start_from_counts_by_its_plan(client):
    case = tiny_case("c.zarr").path
    client.submit(tiny_job(case, output="first")).result()
    before = printed(job := tiny_job(case, start_from="first"))
    bixel.report("first"), Path("first/run.log").unlink()
    assert printed(job) == before
    client.submit(tiny_job(case, output="first", solver={"max_iterations": 2}), overwrite=True).result()
    assert differences(before, printed(job)) == ["start_from"]


def test_a_run_with_no_fingerprint_is_refused_what_its_folder_cannot_vouch_for(client):
    mlc, folder = Path("mlc.toml"), Path("run").resolve()
    mlc.write_text('like = "hd-120"\n')
    write_patient("pt")
    job = {"case": "pt", "grid_mm": 8, "output": folder, "prescription": {"Boost": 60}, "beams": PHANTOM["beams"]}
    job |= {"delivery": {"mlc": "mlc.toml", "segments": 3}, "solver": {"rounds": 1}}
    objective = client.submit(job).result().objective
    without_fingerprint(folder)
    before = contents(folder)

    def refusal(**changes):
        with pytest.raises(bixel.InputError, match="Cannot resume") as refused:
            client.submit(job | changes, resume=True).result()
        return str(refused.value)

    assert client.submit(job, resume=True).result().objective == objective
    assert "in delivery fractions." in refusal(delivery=job["delivery"] | {"fractions": 20})
    write_patient("pt", (-30, -20.4))
    assert "in case." in refusal()
    mlc.write_text('like = "agility"\n')
    os.utime(mlc, (1, 1))  # as when an old file is copied in
    assert "in case, delivery mlc." in refusal() and contents(folder) == before


def test_a_run_with_no_fingerprint_and_no_plan_goes_by_the_age_of_its_case():
    (folder := Path("run").resolve()).mkdir()
    job = bixel.Job.load(tiny_job(tiny_case("c.zarr").path, output=folder))
    for _ in range(2):
        claim(folder, prepare(job), "resume", "running")
        without_fingerprint(folder)
    tiny_case("c.zarr", 1, overwrite=True)
    with pytest.raises(bixel.InputError, match="in case"):
        claim(folder, prepare(job), "resume", "running")


def test_a_resumed_cohort_plans_anew_only_what_has_changed_and_loses_nothing(client):
    def resumed():
        return client.submit(job, resume=True).result()

    for number in (1, 2):
        tiny_case(f"pt_{number}", number)
    Path("goals.csv").write_text(SHEET.format(1))
    job = tiny_job("", cases=["pt_*"], goal=[], goals="goals.csv", output="out")
    del job["case"]
    first = client.submit(job).result()
    kept, old = contents(first.folder / "pt_1-1"), first.result(1).dose
    tiny_case("pt_2", 3, overwrite=True)
    alone = client.submit(tiny_job("pt_2", goal=[], goals="goals.csv")).result()
    assert resumed().table["PTV Dmean"][1].as_py() == pytest.approx(alone.dose[STRUCTURES["PTV"]].mean())
    assert contents(first.folder / "pt_1-1") == kept and first.table["met"].to_pylist() == [True, True]
    np.testing.assert_array_equal(bixel.Result.open(*first.folder.glob("outdated/*")).dose, old)
    Path("goals.csv").write_text(SHEET.format(500))
    assert resumed().table["met"].to_pylist() == [False, False]


def test_a_cohorts_report_does_not_show_the_patient_who_had_the_folder_before(client):
    tiny_case("a/pt"), tiny_case("fine", 1), tiny_case("b/pt", structures={"PTV": STRUCTURES["PTV"]})
    job = {key: value for key, value in tiny_job("", output="out").items() if value}
    shown = f"{client.submit(job | {'cases': ['a/pt', 'fine']}).result().table['PTV Dmean'][0].as_py():.2f} Gy"
    assert shown in Path("out/report.html").read_text()
    cohort = client.submit(job | {"cases": ["b/pt", "fine"]}, resume=True).result()
    assert cohort.table["status"].to_pylist() == ["failed", "done"]
    for page in (Path("out/report.html").read_text(), bixel.report("out").read_text()):
        assert shown not in page and "pt-1/report.html" not in page and "Spinal Cord" in page


def test_warnings_reach_the_cohort_but_folders_reach_no_page_and_anatomy_no_stranger(capsys, request):
    request.addfinalizer(partial(os.umask, os.umask(0o022)))
    home = Path("O'Hara & Zzyzx 1957")
    tiny_case(home / "pt_1"), tiny_case(home / "pt_2", structures=STRUCTURES | {"Lens": [1, 2]})
    (home / "pt_3").mkdir()
    for name in "ab":
        (home / f"{name}.csv").write_text(SHEET.format(1) + "Lens,Dmax <= 999 Gy\n")
    job = tiny_job("", cases=["pt_*", "absent"], goal=[], sweep={"goals": ["a.csv", "b.csv"]}, output="out")
    del job["case"]
    answer = command(capsys, "run", write_job(home / "job.toml", job | {"cluster": {"dashboard": False}}), "--strict")
    table, page = bixel.Cohort.open(home / "out").table, (home / "out" / "report.html").read_text()
    words = "Lens Dmax <= 999 Gy is not checked"
    assert [words in (text or "") for text in table["warnings"].to_pylist()[:4]] == [True, True, False, False]
    assert answer.status == 3 and f"for pt_1-1, pt_1-2: {words}" in answer.err
    assert f"pt_1-1, pt_1-2:</b> {words.replace('<', '&lt;')}" in page and "2 with a goal that was not" in page
    assert "Zzyzx" in table["error"][-1].as_py() and "does not exist" in page and "…/b.csv" in page

    pages = list(home.rglob("report.html"))
    assert len(pages) == 5 and not [p for p in pages if "Zzyzx" in p.read_text() or str(Path.cwd()) in p.read_text()]
    run = home / "out" / "pt_1-1"
    modes = [(run / name).stat().st_mode & 0o077 for name in ("plan.zarr", "report.html", "summary.json")]
    assert modes == [0, 0, 0o44]
