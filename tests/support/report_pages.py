"""A small case with made-up plans, and a browser that shows their report."""

import io
from pathlib import Path

import numpy as np
import pytest
from browser import console_errors, requests
from PIL import Image
from selenium.webdriver.support.wait import WebDriverWait

from bixel.datasets.anatomy.grid import Grid
from bixel.datasets.anatomy.grid import Image as Density
from bixel.datasets.anatomy.patient import Patient
from bixel.datasets.store.beam import Beam
from bixel.datasets.store.case import write_case
from bixel.pipeline.aims.goals import bind_goal
from bixel.pipeline.evaluation.goals import check_goals
from bixel.pipeline.report import write_report
from bixel.pipeline.result import Result

NAMES = [
    "<script>alert(1)</script>",
    "$x^{$",
    "../../a",
    "_hidden",
    "脊髄",
    '"><img src=x>',
    "{{ 7 * 7 }}",
    "'${x}`<!--",
]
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
def show(browser, tmp_path):
    def show(*results, reference=None, scripts=True, whole_anatomy=True):
        path = tmp_path / "report.html"
        write_report(results, path, reference, whole_anatomy=whole_anatomy)
        requests(browser)
        browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": not scripts})
        browser.get(path.as_uri())
        if scripts and results[0].case.grid:
            WebDriverWait(browser, 60, 0.02).until(lambda page: find(page, "html.live"))
        assert requests(browser) == [path.as_uri()]
        assert browser.execute_script("return [...document.images].every(image => image.naturalWidth)")
        return browser

    yield show
    assert console_errors(browser) == []


def find(page, selector):
    return page.find_elements("css selector", selector)


def texts(page, selector):
    return [" ".join(element.text.split()) for element in find(page, selector)]


def settle(page):
    """The viewer draws in the next frame."""
    page.execute_async_script("requestAnimationFrame(() => requestAnimationFrame(arguments[0]))")


def pixels(element):
    element.parent.execute_script("arguments[0].scrollIntoView({block: 'center'})", element)
    return np.asarray(Image.open(io.BytesIO(element.screenshot_as_png)).convert("RGB"), dtype=int)


def middle(mask):
    rows, columns = np.nonzero(mask)
    return np.array([columns.mean(), rows.mean()]) + 0.5
