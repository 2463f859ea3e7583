import base64
import io
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from browser import browser, console_errors, requests  # noqa: F401
from PIL import Image

from bixel.datasets.beam import Beam
from bixel.datasets.case import write_case
from bixel.datasets.errors import InputError
from bixel.datasets.grid import Grid
from bixel.datasets.grid import Image as Density
from bixel.datasets.patient import Patient
from bixel.pipeline.aims.goals import bind_goal
from bixel.pipeline.evaluation.goals import check_goals
from bixel.pipeline.report import write_report
from bixel.pipeline.result import Result

NAMES = ["<script>alert(1)</script>", "$x^{$", "../../a", "_hidden", "脊髄", '"><img src=x>', "{{ 7 * 7 }}"]
# No two axes are alike, and the CT has another grid than the dose.
GRID = Grid.of((24, 30, 50), (5, 4, 3), (-57.5, -58, -73.5))
CT = Grid.of((30, 44, 40), (5, 3, 4), (-82.5, -61.5, -82))


def ball(grid, centre_mm, radius_mm):
    return np.linalg.norm(grid.points_mm(np.arange(grid.size)) - centre_mm, axis=1) <= radius_mm


TARGET = ball(GRID, (40, -30, 30), 16)  # left, anterior and superior


def patient():
    density = (
        np.where(ball(CT, (-40, -30, 30), 12), 1.9, 1.0).astype(np.float32).reshape(CT.shape)
    )  # bone, on the right
    structures = {"PTV": np.flatnonzero(TARGET), "Body": np.arange(GRID.size), "Empty": np.arange(0)}
    structures |= {name: np.arange(i, i + 9) for i, name in enumerate(NAMES)}
    return Patient(NAMES[0], GRID.size, structures, ["PTV"], GRID, Density(CT, density))


def plan(case, gy=50.0, folder=None, beams=2, side=4):
    dose = (gy * TARGET).reshape(case.shape)
    goals = [bind_goal(case, "PTV", "D95% >= 47.5 Gy", None), bind_goal(case, NAMES[0], "Dmax < 1 Gy", None)]
    positions = 5.0 * np.indices((side, side)).reshape(2, -1).T
    return Result(
        case=case,
        beams=tuple(Beam(str(i), 10.0 * i, 0, 0, side**2, 0, beamlet_mm=5) for i in range(beams)),
        fluence=[positions @ (1, 2)] * beams,
        positions_mm=[positions] * beams,
        dose=dose,
        summary={
            "method": "fmo",
            "status": "done",
            "objective": 12.5,
            "terms": [{"label": NAMES[0], "value": 10.0}, {"label": NAMES[0], "value": 2.5}],
            "goals": check_goals(goals, case, dose),
            "seconds": 1.5,
            "stopped": "The gradient vanished.",
            "warnings": [NAMES[5]],
            "versions": {"bixel": "9.8.7"},
        },
        history={"iteration": np.arange(3), "seconds": np.arange(3) / 2, "objective": np.array([900, 50, 12.5])},
        job_text="# </pre><script>alert(2)</script>",
        folder=folder and Path(folder),
    )


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return write_case(tmp_path_factory.mktemp("case"), patient())


@pytest.fixture
def show(browser, tmp_path):  # noqa: F811
    def show(*results):
        path = tmp_path / "report.html"
        write_report(results, path)
        requests(browser)
        browser.get(path.as_uri())
        assert requests(browser) == [path.as_uri()]
        assert console_errors(browser) == []
        assert browser.execute_script("return [...document.images].every(image => image.naturalWidth)")
        return browser

    return show


def find(page, selector):
    return page.find_elements("css selector", selector)


def texts(page, selector):
    return [" ".join(element.text.split()) for element in find(page, selector)]


def pixels(element):
    element.parent.execute_script("arguments[0].scrollIntoView({block: 'center'})", element)
    return np.asarray(Image.open(io.BytesIO(element.screenshot_as_png)).convert("RGB"), dtype=int)


def middle(mask):
    rows, columns = np.nonzero(mask)
    return np.array([columns.mean(), rows.mean()]) + 0.5


def test_one_plan(show, case):
    page = show(plan(case, gy=47.499))
    assert "not a medical device" in texts(page, "header")[0]
    assert texts(page, "#overview dd") == ["fmo", "done", "12.5", "1 of 2", "2 32 beamlets", "1.50 s"]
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
    assert not find(page, "script, img[src=x]")


def test_dose_contours_ct_and_labels_agree_in_every_plane(show, case):
    planes = find(show(plan(case)), ".plane")
    assert len(planes) == 3
    for plane, hot_sides, bone_sides in zip(planes, ("AL", "SL", "SA"), ("AR", "SR", None), strict=True):
        top, right, bottom, left = texts(plane, ".top, .right, .bottom, .left")
        assert {top + bottom, left + right} <= {"AP", "SI", "RL"}
        target = find(plane, "path[stroke]")[-1].rect
        scale = find(plane, "path[stroke]")[0].rect["height"] / 120  # the body, in pixels a mm
        assert [target["width"] / scale, target["height"] / scale] == pytest.approx([32, 32], abs=4)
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
    assert [len(find(page, part)) for part in (".plane", "#fluence .bars", "#dvh img")] == [planes, 2, 1]
    assert "cancelled" in texts(page, "#overview dd")


def test_comparison(show, case):
    other = plan(case, gy=25.0, folder="/runs/b/<i>")
    other.summary["goals"].pop()
    page = show(plan(case, folder="/runs/a/<i>"), other)
    assert texts(page, "#goals thead .n") == texts(page, "#dose h3") == ["a/<i>", "b/<i>"]
    assert texts(page, "#goals td.n") == ["50.00 Gy pass", "25.00 Gy fail", "0.00 Gy pass", "–"]
    assert len({path.get_attribute("stroke-dasharray") for path in find(page, "#dvh .dashes path")}) == 2
    assert texts(page, "#dose .scale span")[-1] == "50 Gy"
    page.execute_script("document.querySelectorAll('.plane path').forEach(e => e.remove())")
    full, half = (pixels(plane) for plane in find(page, ".plane")[::3])
    assert (full[..., 0] - full[..., 1]).max() > 50 > (half[..., 0] - half[..., 1]).max()  # one scale: only one is red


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
