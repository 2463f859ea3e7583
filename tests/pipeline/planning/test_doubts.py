"""Jobs that can hardly be what was meant, and what does not belong to a job's meaning."""

import tomllib
from dataclasses import replace

import dicom_files
import numpy as np
import pytest
from plans import command, tiny_case, tiny_job

import bixel
from bixel.datasets.phantoms import make_phantom
from bixel.datasets.store.case import write_case

QUICK = {"solver": {"max_iterations": 20}}
PHANTOM = {"case": "phantom:cylinder", "grid_mm": 10, "beams": {"gantry": [0, 120, 240], "beamlet_mm": 15}} | QUICK


def warned(result, *words):
    return [text for text in result.summary["warnings"] if all(word in text for word in words)]


@pytest.fixture
def bare(tmp_path):
    """A case with a CT, and no beams, objectives or goals of its own."""

    def make(**changes):
        patient = replace(make_phantom("cylinder", 10), **{"defaults": {}} | changes)
        return write_case(tmp_path / "bare.zarr", patient, overwrite=True)

    return make


@pytest.mark.parametrize(
    "aim", [{"prescription": {"Target": 50}}, {"objective": {"structure": "Target", "dose": 50, "under": 1}}]
)
@pytest.mark.slow
def test_beams_that_earlier_jobs_computed_do_not_change_a_job(bare, aim):
    job = {"case": bare(), "solver": {"max_iterations": 2}} | aim
    bixel.run(job | {"beams": {"gantry": [10, 130], "beamlet_mm": 20, "isocentre_mm": [5, 0, 0]}})
    used = bixel.run(job)
    fresh = bixel.run(job | {"case": bare()})
    assert [beam.gantry for beam in used.beams] == list(range(0, 360, 40))
    assert used.job_text == fresh.job_text and used.objective == pytest.approx(fresh.objective)


def test_a_case_brings_its_prescription_and_fractions(bare):
    case = bare(defaults={"prescription": {"Target": 40}, "delivery": {"fractions": 5}})
    job = tomllib.loads(bixel.run(PHANTOM | {"case": case}).job_text)
    assert job["prescription"] == {"Target": 40} and job["delivery"]["fractions"] == 5


@pytest.mark.slow
def test_an_organ_objective_goes_on_top_of_a_prescription():
    job = PHANTOM | {"prescription": {"Target": 50}, "solver": {"rounds": 1}}
    plain, spared = bixel.run(job), bixel.run(job | {"objective": {"structure": "Organ", "dose": 5, "over": 30}})

    def mean(result, name):
        return result.dose.ravel()[result.case.structures[name]].mean()

    assert mean(spared, "Target") == pytest.approx(50, rel=0.1) and mean(spared, "Organ") < mean(plain, "Organ")
    assert warned(spared, "added to those derived") and not warned(plain, "added")
    assert bixel.run(tomllib.loads(spared.job_text)).objective == pytest.approx(spared.objective, rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"prescription": {"PTV": 5000}, "objective": []}, ["5000", "cGy", "write 50"]),
        ({"objective": {"structure": "PTV", "dose": 6600, "under": 1}}, ["6600", "cGy"]),
        ({"limit": {"structure": "Spinal Cord", "max": 4500}}, ["4500", "cGy"]),
        ({"goal": {"structure": "Spinal Cord", "require": "Dmax < 4500 Gy"}}, ["4500", "cGy"]),
        ({"prescription": {"PTV": 2}, "objective": [], "delivery": {"fractions": 30}}, ["whole course"]),
        ({"prescription": {"PTV": 50, "Spinal Cord": 45}}, ["'Spinal Cord'", "none asks"]),
        ({"prescription": {"PTV": 70}}, ["'PTV'", "ask for 50 Gy"]),
        ({"objective": {"structure": "PTV", "dose": 20, "over": 1}}, ["Nothing asks for any dose"]),
        ({"structure": {"name": "None", "type": "difference", "of": ["PTV", "PTV"]}}, ["'None' is empty"]),
    ],
)
def test_a_doubtful_job_runs_with_a_warning(tmp_path, changes, words):
    job = tiny_job(tiny_case(tmp_path / "c.zarr").path, **QUICK)
    assert not bixel.run(job).summary["warnings"]
    assert warned(bixel.run(job | changes), *words)


@pytest.mark.parametrize(
    ("beams", "words"),
    [
        ({"gantry": [0, 150], "couch": [0, 60]}, ["may collide", "gantry 150°, couch 60°"]),
        ({"gantry": [0, 270], "couch": [0, 270]}, ["may collide", "gantry 270°"]),
        ({"gantry": [0, 120, 360]}, ["more than once"]),
        ({"gantry": [0, 2.09, 4.19]}, ["radians"]),
    ],
)
def test_doubtful_beams_are_named(beams, words):
    assert warned(bixel.run(PHANTOM | {"beams": beams | {"beamlet_mm": 20}}), *words)


def test_a_clear_non_coplanar_beam_gets_no_warning():
    result = bixel.run(PHANTOM | {"beams": {"gantry": [30, 180], "couch": [20, 0], "beamlet_mm": 20}})
    assert not warned(result, "collide")


@pytest.mark.parametrize(("line", "name"), [("PTV59.4 = 59.4", '"PTV59.4"'), ("PTV high = 60", '"PTV high"')])
@pytest.mark.parametrize("form", ["[prescription]\n{}", "prescription = {{ {} }}"])
def test_a_name_that_needs_quotes_gets_a_hint(tmp_path, line, name, form):
    (tmp_path / "job.toml").write_text('case = "x"\n' + form.format(line))
    with pytest.raises(bixel.InputError, match=f"quotes: {name}"):
        bixel.Job.load(tmp_path / "job.toml")


@pytest.mark.parametrize(
    ("names", "doses"),
    [
        (["PTV70", "PTV1", "CTV_high", "PTV_eval_15"], {"PTV70": 70}),
        (["PTV_eval_15"], {"PTV_eval_15": 60}),
        (["PTV_opt_70", "zPTV66"], {"PTV_opt_70": 70, "zPTV66": 66}),
        (["PTV9", "PTV10", "PTV11"], {"PTV9": 60, "PTV10": 60, "PTV11": 60}),
        (["PTV_8Gy", "PTV 800cGy"], {"PTV_8Gy": 8, "PTV 800cGy": 8}),
    ],
)
def test_init_names_each_target_that_it_leaves_out(tmp_path, capsys, names, doses):
    case = tiny_case(tmp_path / "c.zarr", structures=dict.fromkeys(names, np.arange(5)), targets=names)
    answer = command(capsys, "init", case.path)
    assert tomllib.loads(answer.out)["prescription"] == doses
    said = "".join(line for line in answer.out.splitlines() if "have no dose" in line)
    assert {name for name in names if f'"{name}"' in said} == set(names) - set(doses)


def test_empty_structures_and_those_in_air_get_a_note():
    patient = make_phantom("cylinder", 10)
    assert patient.doubts() == []
    more = {"Lost": np.arange(3), "Air": np.arange(3), "Blank": np.arange(0)}
    first, second = replace(patient, structures={**patient.structures, **more}).doubts()
    assert "empty: 'Blank'" in first and "100% of 'Lost' lies in air" in second


def test_a_job_chooses_among_dicom_files_and_repeats_its_tables_doubts(tmp_path, capsys):
    sets = [dicom_files.structure_set(), dicom_files.structure_set((dicom_files.BODY, dicom_files.PTV))]
    dicom_files.write(tmp_path / "in", [*dicom_files.ct(), *sets])
    (tmp_path / "table.csv").write_text("HU,Mass density\n-1000,0\n0,1.1\n3000,2.5\n")
    names = set()
    for number in (1, 2):
        printed = command(
            capsys, "init", tmp_path / "in", "--structure-set", number, "--density-table", tmp_path / "table.csv"
        )
        result = bixel.run(tomllib.loads(printed.out) | {"grid_mm": 8, "solver": {"max_iterations": 1}})
        names.add(len(result.case.structures))
        assert np.isclose(result.case.image.density, 1.1).any() and warned(result, "density table", "ass density")
    assert names == {2, 3}
