# ruff: noqa: F811
import base64
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from browser import browser  # noqa: F401
from report_pages import GRID, NAMES, TARGET, ball, case, find, middle, patient, pixels, plan, settle, show, texts  # noqa: F401
from selenium.webdriver import Keys

from bixel.datasets.errors import InputError
from bixel.datasets.store.case import write_case
from bixel.pipeline.aims.goals import bind_goal
from bixel.pipeline.evaluation.goals import check_goals
from bixel.pipeline.report import write_report
from bixel.pipeline.report.charts import round_ticks


def test_one_plan(show, case):
    page = show(plan(case, gy=47.499))
    assert "not a medical device" in texts(page, "header")[0]
    technique, hottest, met = texts(page, "#overview dd")
    assert (technique, met) == ("2 beams", "1 of 2") and hottest.endswith(" Gy in PTV")
    assert "Method fmo, done in 1.50 s." in texts(page, "#overview .note")[0]
    assert texts(page, "#goals tbody td.n") == ["47.499 Gy fail", "0.00 Gy pass"]
    row = texts(page, "#statistics tbody tr")[0]  # the dose is a step, so it falls within the outer voxels
    assert row.startswith(f"PTV {TARGET.sum() * 0.06:.2f} cc 41.") and row.endswith(" 47.50" * 4)
    assert texts(page, "#terms td.n") == ["10", "2.5", "12.5"]
    assert "9.8.7" in texts(page, ".facts")[0]
    assert base64.b64decode(page.print_page()).startswith(b"%PDF")


def test_text_stays_text(show, case):
    page = show(plan(case))
    assert set(texts(page, "#dvh .key")) == set(texts(page, "#statistics .key")) == {"PTV", "Body", *NAMES}
    assert texts(page, "h1, #warnings li, pre") == [NAMES[0], NAMES[5], "# </pre><script>alert(2)</script>"]
    assert not find(page, "img[src=x]") and len(find(page, "script:not([type='text/plain'])")) == 1
    find(page, "#dvh .plot")[0].send_keys(Keys.RIGHT)
    assert set(texts(page, ".readout bdi")) == {"PTV", "Body", *NAMES}
    find(page, ".plane")[0].send_keys(Keys.HOME)
    settle(page)
    titles = {title.get_attribute("textContent") for title in find(find(page, ".plane")[0], "title")}
    assert titles == {"Body", *NAMES} and not find(page, "img[src=x], title *")


@pytest.mark.parametrize("scripts", [True, False])
def test_dose_contours_ct_and_labels_agree_in_every_plane(show, case, scripts):
    planes = find(show(plan(case), scripts=scripts), ".plane")
    assert len(planes) == 3
    sizes = ([33, 28], [33, 30], [28, 30])  # the ball's voxels: 11 of 3 mm in x, 7 of 4 mm in y and 6 of 5 mm in z
    for plane, size, hot_sides, bone_sides in zip(planes, sizes, ("AL", "SL", "SA"), ("AR", "SR", None), strict=True):
        top, right, bottom, left = texts(plane, ".top, .right, .bottom, .left")
        assert {top + bottom, left + right} <= {"AP", "SI", "RL"}
        target = find(plane, ".contours path[stroke]")[-1].rect
        scale = find(plane, ".contours path[stroke]")[0].rect["height"] / 120  # the body, in pixels a mm
        assert [target["width"] / scale, target["height"] / scale] == pytest.approx(size, abs=0.3)
        corner = np.array([plane.rect["x"], plane.rect["y"]])
        outlined = np.array([target["x"] + target["width"] / 2, target["y"] + target["height"] / 2]) - corner

        plane.parent.execute_script("arguments[0].querySelectorAll('path, span').forEach(e => e.remove())", plane)
        rgb = pixels(plane)
        hot, bone = rgb[..., 0] - rgb[..., 1] > 50, rgb.min(axis=2) > 230
        assert middle(hot) == pytest.approx(outlined, abs=scale)
        for mask, sides in ((hot, hot_sides), (bone, bone_sides))[: 2 if bone_sides else 1]:
            is_right, is_low = middle(mask) > np.array(mask.shape[::-1]) / 2
            assert (bottom if is_low else top) + (right if is_right else left) == sides
        if bone_sides:
            assert (middle(hot) - middle(bone)) / scale == pytest.approx([80, 0], abs=2)


def test_fluence_has_u_to_the_right_and_v_upward(show, case):
    light = pixels(find(show(plan(case)), "#fluence svg")[0]).sum(axis=2)
    near, far = len(light) // 6, 5 * len(light) // 6
    assert light[far, near] < light[far, far] < light[near, near] < light[near, far]  # the fluence is u + 2v


def test_hundreds_of_beams(show, case, tmp_path):
    assert len(find(show(plan(case, beams=396, side=50)), "#fluence image")) == 396
    assert (tmp_path / "report.html").stat().st_size < 3e6


@pytest.mark.parametrize(
    ("missing", "planes"), [({"image": None}, 3), ({"image": None, "grid": None, "targets": []}, 0)]
)
def test_bare_case_and_a_plan_cancelled_at_once(show, tmp_path, missing, planes):
    result = plan(write_case(tmp_path / "case", replace(patient(), **missing)), gy=0.0)
    summary = {"method": "fmo", "status": "cancelled", "objective": 0.0, "seconds": 0.0}
    page = show(replace(result, summary=summary, history={}, positions_mm=[None] * 2, fluence=[np.zeros(16)] * 2))
    assert [len(find(page, part)) for part in (".plane", "#fluence .bars", "#dvh .plot")] == [planes, 2, 1]
    assert texts(page, "#overview .note .bad") == ["cancelled"]


def test_comparison(show, case):
    other = plan(case, gy=25.0, folder="/runs/b/<i>")
    other.summary["goals"].pop()
    page = show(plan(case, folder="/runs/a/<i>"), other)
    assert texts(page, "#goals thead .n") == texts(page, "#dose h3") == ["a/<i>", "b/<i>"]
    assert texts(page, "#goals td.n") == ["50.00 Gy pass", "25.00 Gy fail", "0.00 Gy pass", "† 0.00 Gy pass"]
    assert len({path.get_attribute("stroke-dasharray") for path in find(page, "#dvh .dashes path")}) == 2
    assert texts(page, "#dose .scale span")[-1] == "50 Gy"
    page.execute_script("document.querySelectorAll('.plane path').forEach(e => e.remove())")
    full, half = (pixels(plane) for plane in find(page, "#dose .plane")[::3])
    assert (full[..., 0] - full[..., 1]).max() > 50 > (half[..., 0] - half[..., 1]).max()  # one scale: only one is red


def test_a_goal_on_a_structure_that_one_job_derived_is_checked_in_both(show, case):
    own = plan(case.with_structures({"Core": np.flatnonzero(ball(GRID, (40, -30, 30), 6))}))
    own.summary["goals"] = check_goals([bind_goal(own.case, "Core", "Dmean >= 40 Gy", None)], own.case, own.dose)
    other = plan(case, gy=25.0)
    other.summary["goals"] = []
    assert texts(show(other, own), "#goals td.n") == ["† 25.00 Gy fail", "50.00 Gy pass"]


def test_a_marker_is_a_point_on_the_dose_axis_unless_it_has_a_goal(show, case):
    speck = np.flatnonzero(ball(GRID, (40, -30, 30), 4))[:1]
    result = plan(case.with_structures({"Marker": speck, "Lens": speck}))
    result.summary["goals"] += check_goals(
        [bind_goal(result.case, "Lens", "Dmean < 9 Gy", None)], result.case, result.dose
    )
    page = show(result)
    number = {key.text: key.get_attribute("data-switch") for key in find(page, "#dvh button.key")}
    assert [len(find(page, f"#dvh path[data-structure='{number[name]}']")) for name in ("Marker", "Lens")] == [0, 1]
    assert [title.get_attribute("textContent") for title in find(page, ".diamond title")] == ["Marker: 50.00 Gy"]


@pytest.mark.parametrize(
    ("asked", "ticks"),
    [((0, 73.4, 8), range(0, 80, 10)), ((-0.25, 0.31, 7), np.arange(-2, 4) / 10), ((0, 2.1, 7, True), [0, 1, 2])],
)
def test_ticks_are_round(asked, ticks):
    assert round_ticks(*asked) == list(ticks)


@pytest.mark.slow
def test_a_report_needs_no_figures_and_is_the_same_from_compiled_templates(case, tmp_path):
    def written():
        script = (
            "import sys, pathlib, report_pages as pages; from bixel.datasets.store.case import Case;"
            "pages.write_report([pages.plan(Case(sys.argv[1]))], pathlib.Path(sys.argv[2]));"
            "assert not {'matplotlib.figure', 'matplotlib.font_manager'} & set(sys.modules)"
        )
        more = {"TMPDIR": str(tmp_path), "PYTHONPATH": os.pathsep.join(sys.path)}
        subprocess.run(
            [sys.executable, "-c", script, case.path, tmp_path / "a.html"], env=os.environ | more, check=True
        )
        return (tmp_path / "a.html").read_bytes()

    first = written()
    assert len(list(tmp_path.glob("*/bixel-*"))) > 3 and written() == first


def test_threads_write_the_same_page(case, tmp_path):
    result = plan(case)
    write_report([result], tmp_path / "alone.html")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda i: write_report([result], tmp_path / f"{i % 2}.html"), range(4)))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0.html", "1.html", "alone.html"]
    assert len({path.read_bytes() for path in tmp_path.iterdir()}) == 1


def test_a_folder_is_not_overwritten(case, tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        write_report([plan(case)], tmp_path)
