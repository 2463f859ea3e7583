"""A study from one sheet: reading it, `init`, `check`, and the cohort's report."""

import re
import tomllib
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from browser import browser, console_errors  # noqa: F401
from plans import command, tiny_case, write_job

import bixel

ROWS = [
    ["case", "prescription.PTV", "prescription.Spinal Cord", "fractions", "# remark"],
    ["a.zarr", 50, None, 25, "x"],
]
ROWS += [["b.zarr", 40.5, 30, None, None]]
LOADED = [
    {"prescription.PTV": 50, "delivery.fractions": 25},
    {"prescription.PTV": 40.5, "prescription.Spinal Cord": 30},
]
CSV = "case,prescription.PTV,prescription.Spinal Cord,fractions,# remark\na.zarr,50,,25,x\nb.zarr,40.5,30,,\n"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    for seed, name in enumerate("ab"):
        tiny_case(f"in/{name}.zarr", seed)
    Path("in/study.csv").write_text(CSV)


@pytest.mark.parametrize("form", ["plain", "european", "utf-16", "xlsx"])
def test_a_sheet_reads_the_same_however_it_was_saved(form):
    path = Path("in/saved")
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in ROWS:
            book.active.append(row)
        book.save(path)
    elif form == "european":
        path.write_text(CSV.replace(",", ";").replace("40.5", "40,5 Gy").replace("case", " Case"), "utf-8-sig")
    else:
        path.write_text(
            CSV.replace(",", "\t").replace("\n", "\r\n") if form == "utf-16" else CSV, form.replace("plain", "ascii")
        )
    rows = bixel.Job.load({"cohort": str(path)}).cohort
    assert rows == [
        {"case": str(Path(f"in/{name}.zarr").resolve())} | own for name, own in zip("ab", LOADED, strict=True)
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("patient,fractions\na.zarr,5\n", "heading `case`"),
        ("case,fractions\na.zarr,many\n", "row 2.*fractions"),
        ("case,prescripton.PTV\na.zarr,5\n", "row 2.*Did you mean 'prescription'"),
        ("case,fractions\n,5\n", "row 2: It names no case"),
        ("case,cluster.workers\na.zarr,5\n", "cannot be a column"),
        ("case;prescription.PTV\na.zarr;1,250\n", "could be 1250 or 1.25"),
        ("case,grid_mm,grid_mm\na.zarr,5,5\n", "twice"),
        ("case,solver.seed\na.zarr,5\n", r"\[sweep\] sets"),
    ],
)
def test_a_bad_sheet_is_refused_by_its_row(text, words):
    Path("in/bad.csv").write_text(text)
    with pytest.raises(bixel.InputError, match=words):
        bixel.Job.load({"cohort": "in/bad.csv", "sweep": {"solver.seed": [1, 2]}})


def test_each_row_is_planned_as_its_own_job_and_a_changed_row_alone_again():
    job = {"cohort": "in/study.csv", "output": "out"}
    cohort = bixel.run(job)
    assert cohort.table["prescription.Spinal Cord"].to_pylist() == [None, 30]
    alone = bixel.run({"case": "in/b.zarr", "prescription": {"PTV": 40.5, "Spinal Cord": 30}})
    np.testing.assert_allclose(cohort.result(1).dose, alone.dose, rtol=1e-3)
    assert cohort.result(0).summary["fractions"] == 25
    kept = Path("out/a-1/summary.json").stat().st_mtime_ns
    Path("in/study.csv").write_text(CSV.replace("40.5", "44"))
    assert bixel.run(job, resume=True).result(1).summary["prescription"]["PTV"] == 44
    assert Path("out/a-1/summary.json").stat().st_mtime_ns == kept
    Path("in/study.csv").unlink()
    assert "b.zarr" in bixel.report("out").read_text()


def test_init_writes_a_sheet_that_check_reads(capsys):
    for name, doses in {"p1": (70, 56), "p2": (70,), "p10": (66,)}.items():
        z = np.indices((8, 12, 12))[0]
        masks = {f"PTV{dose}": z == 3 + place for place, dose in enumerate(doses)}
        keys = {"density": np.ones(z.shape), "spacing_mm": (10, 10, 10), "masks": masks, "targets": list(masks)}
        bixel.Case.from_arrays(f"patients/{name}.zarr", **keys)
    Path("job.toml").write_text(command(capsys, "init", "patients").out)
    rows = bixel.Job.load("job.toml").cohort
    assert [sorted(value for key, value in row.items() if key != "case") for row in rows] == [[56, 70], [70], [66]]
    answer = command(capsys, "check", "job.toml")
    assert answer.status == 0 and re.search(r"(?s)3 of 3 runs can start.*Time.*Memory.*Disk", answer.out)

    Path("study.csv").write_text(edited := Path("study.csv").read_text().replace("p10", "p11"))
    answer = command(capsys, "check", "job.toml")
    assert answer.status == 2 and "2 of 3" in answer.out and "p11.zarr does not exist" in answer.out
    assert command(capsys, "init", "patients").status == 2 and Path("study.csv").read_text() == edited


@pytest.mark.slow
def test_many_cases_are_checked_on_workers(capsys):
    for seed in range(8):
        tiny_case(f"many/{seed}.zarr", seed, **({"structures": {"Other": [1]}, "targets": []} if seed == 5 else {}))
    answer = command(capsys, "check", write_job(Path("job.toml"), {"cases": ["many/*"], "prescription": {"PTV": 50}}))
    assert answer.status == 2 and "7 of 8" in answer.out and re.search(r"5-1 .*'PTV'", answer.out)


def test_submit_asks_for_the_estimated_memory_unless_the_job_names_some(capsys):
    def asked(**cluster):
        job = {"case": "phantom:marrow", "method": "vmat", "cluster": {"kind": "slurm"} | cluster}
        script = command(capsys, "submit", write_job(Path("job.toml"), job), "--dry-run").out
        return int(re.findall(r"--mem=(\d+)M", script)[-1])

    assert asked(memory="1GiB") == 1024 < 2000 < asked()


def test_the_report_keeps_each_goal_sorts_and_compares(browser):  # noqa: F811
    for name in "ab":
        np.save(f"{name}.npy", np.full(75, 45.0))
    goals = [{"structure": "PTV", "require": f"Dmean >= {gy} Gy"} for gy in (30, 900)]
    job = {"cohort": "in/study.csv", "output": "out", "goal": goals, "derive": "none", "reference": "{case}.npy"}
    job |= {
        "objective": [{"structure": "PTV", "dose": 50, "under": 1, "over": 1}],
        "sweep": {"objective.1.dose": [50, 60]},
    }
    means = np.reshape(bixel.run(job).table["PTV Dmean"].to_pylist(), (2, 2))
    browser.get(Path("out/report.html").resolve().as_uri())

    def table(selector, number=0):
        rows = browser.find_elements("css selector", selector)[number].find_elements("tag name", "tr")
        return [[cell.text for cell in row.find_elements("css selector", "th, td")] for row in rows]

    assert table("#patients table")[0][2:] == ["Goals met", "PTV Dmean ↑ 900 Gy", "PTV Dmean ↑ 30 Gy"]
    assert table("#patients table")[1][2] == "2 of 4"
    assert [row[2] for row in table("#paired table")[1:3]] == [f"{mean - 45:+.2f} Gy" for mean in means[:, 0]]
    assert [row[2] for row in table("#paired table", 2)[1:3]] == [f"{b - a:+.2f} Gy" for a, b in means]
    for order in (1, -1):
        browser.find_elements("css selector", "#paired th button")[2].click()
        assert [row[0] for row in table("#paired table")[1:3]] == [
            f"{'ab'[n]}.zarr" for n in means[:, 0].argsort()[::order]
        ]
    browser.find_element("css selector", "#paired a").click()
    assert "reference dose" in browser.find_element("id", "goals").text
    browser.find_element("link text", "Back to the cohort").click()
    assert "cohort report" in browser.title and not console_errors(browser)
    assert tomllib.loads(Path("out/a-1/job.toml").read_text())["reference"] == [str(Path("a.npy").resolve())]
