"""The report's script, driven as a user would in a real browser."""

# ruff: noqa: F811
import re
from dataclasses import replace

import numpy as np
import pytest
from browser import browser  # noqa: F401
from report_pages import GRID, TARGET, ball, case, find, middle, patient, pixels, plan, settle, show, texts  # noqa: F401
from selenium.webdriver import Keys
from selenium.webdriver.support.select import Select

from bixel.datasets.anatomy.dose import Dose, Refinement
from bixel.datasets.anatomy.grid import Grid
from bixel.datasets.anatomy.grid import Image as Density
from bixel.datasets.anatomy.patient import Patient
from bixel.datasets.linac.treatment import TreatmentBeam
from bixel.datasets.store.case import write_case

NOISE = np.random.default_rng(0).uniform(0, 70, GRID.shape)  # no two neighbours are alike
NOISE[:, :, :4] = 0


def on_screen(plane, across_mm, down_mm):
    """Where a point of the picture lies in the window."""
    return plane.parent.execute_script(
        """const [plane, x, y] = arguments;
        plane.scrollIntoView({block: "center"});
        const point = new DOMPoint(x, y).matrixTransform(plane.querySelector("svg").getScreenCTM());
        return {x: point.x, y: point.y};""",
        *(plane, float(across_mm), float(down_mm)),
    )


def at_voxel(plane, normal, voxel, grid=GRID):
    """The patient's left, or else the back, is on the right; the front, or else the head, is up."""
    z, y, x = (grid.axis_mm(axis)[step] for axis, step in enumerate(voxel))
    return on_screen(plane, *((x, y), (x, -z), (y, -z))[normal])


def mouse(page, kind, place, **more):
    page.execute_cdp_cmd("Input.dispatchMouseEvent", {"type": kind, **place, **more})
    settle(page)


def click(page, place):
    for kind in ("mousePressed", "mouseReleased"):
        mouse(page, kind, place, button="left", clickCount=1)


def slices(page):
    """Of the first row, by its captions."""
    shown = [float(text) for text in texts(page, "#dose figcaption span")[:3]]
    return [round((mm - GRID.origin_mm[axis]) / GRID.spacing_mm[axis]) for axis, mm in enumerate(shown)]


def reading(voxel, dose=NOISE, sign=""):
    x, y, z = (GRID.axis_mm(axis)[voxel[axis]] for axis in (2, 1, 0))
    return f"{dose[tuple(voxel)]:{sign}.2f} Gy at {x:.1f}, {y:.1f}, {z:.1f} mm"


def test_scrolling_by_wheel_keys_and_slider_and_the_dose_at_the_pointer(show, case):
    page = show(replace(plan(case), dose=NOISE))
    for normal, plane in enumerate(find(page, ".plane")):
        voxel, before = [7, 21, 33], pixels(plane)
        voxel[normal] = slices(page)[normal] - 1
        mouse(page, "mouseMoved", place := at_voxel(plane, normal, voxel))
        mouse(page, "mouseWheel", place, deltaX=0, deltaY=120)
        assert texts(plane, "output") == [reading(voxel)]
        plane.send_keys(Keys.PAGE_DOWN if normal != 1 else Keys.PAGE_UP, Keys.UP)
        find(page, ".slice")[normal].send_keys(Keys.RIGHT, Keys.RIGHT)
        voxel[normal] += 3 + (-10 if normal != 1 else 10)
        mouse(page, "mouseMoved", at_voxel(plane, normal, voxel))
        assert slices(page)[normal] == voxel[normal] and texts(plane, "output") == [reading(voxel)]
        assert np.abs(pixels(plane) - before).mean() > 5

    axial = find(page, ".plane")[0]
    axial.send_keys(Keys.END, Keys.UP)
    for voxel in ([23, 29, 49], [23, 0, 0]):  # the second lies beyond the stored box
        mouse(page, "mouseMoved", at_voxel(axial, 0, voxel))
        assert texts(axial, "output") == [reading(voxel)]
    mouse(page, "mouseMoved", on_screen(axial, -80, 0))
    assert texts(axial, "output") == ["outside the dose grid"]
    click(page, at_voxel(axial, 0, [23, 12, 40]))
    assert slices(page) == [23, 12, 40]
    find(page, "[name=zoom]")[0].send_keys(Keys.END)
    settle(page)
    mouse(page, "mouseMoved", at_voxel(axial, 0, [23, 13, 42]))
    assert texts(axial, "output") == [reading([23, 13, 42])]


@pytest.mark.slow
def test_a_phone_has_wide_planes_that_follow_a_finger(show, case, browser):
    def touch(*places):
        for kind, place in zip(["touchStart"] + ["touchMove"] * 9, places, strict=False):
            page.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [place]})
        page.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        settle(page)

    phone = {"width": 390, "height": 844, "deviceScaleFactor": 1, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    try:
        page = show(replace(plan(case), dose=NOISE))
        assert all(plane.rect["width"] > 300 for plane in find(page, ".plane"))
        assert page.execute_script("return document.documentElement.scrollWidth") == 390
        axial, first = find(page, ".plane")[0], slices(page)[0]
        place = on_screen(axial, 0, 0)
        touch(*(place | {"x": place["x"] - px} for px in (0, 20, 43)))
        touch(at_voxel(axial, 0, voxel := [first - 5, 9, 11]))
        assert slices(page) == voxel and texts(axial, "output") == [reading(voxel)]
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def test_a_structure_is_switched_in_planes_and_dvh_together(show, case):
    def drawn(section):
        marks = find(page, f"{section} [data-structure='0']")  # the target, with its goal
        return sum(mark.value_of_css_property("display") != "none" for mark in marks)

    page = show(plan(case))
    assert (drawn("#dose"), drawn("#dvh")) == (3, 2)
    find(page, "#dvh button.key")[0].click()
    find(page, ".plane")[0].send_keys(Keys.UP)
    settle(page)
    assert (drawn("#dose"), drawn("#dvh")) == (0, 0)
    find(page, "#dose button.key")[0].click()
    assert (drawn("#dose"), drawn("#dvh")) == (3, 2)
    find(page, "button.none")[0].click()
    assert not find(page, "[data-structure]:not(.off), [aria-pressed=true]")


def test_the_dvh_reads_out_the_share_of_voxels_over_the_pointers_dose(show, tmp_path):
    result = plan(write_case(tmp_path / "case", replace(patient(), grid=None, image=None)))
    doses = [NOISE.ravel(), 0.8 * NOISE.ravel()]
    page = show(*(replace(result, dose=dose) for dose in doses))
    plot = find(page, "#dvh .plot")[0]
    page.execute_script("arguments[0].scrollIntoView({block: 'center'})", plot)
    (tick,) = (text for text in find(plot, "text:not(.end)") if text.text == "30")
    box = page.execute_script("return arguments[0].getBoundingClientRect()", tick)
    mouse(page, "mouseMoved", {"x": box["x"] + box["width"] / 2, "y": box["y"] - 50})
    head, target, *_ = texts(plot, ".readout tr")
    gy = float(head.removesuffix(" Gy plan 1 plan 2"))
    assert gy == pytest.approx(30, abs=0.2) and target.startswith("PTV ")
    expected = [100 * np.mean(dose[TARGET] >= gy) for dose in doses]
    assert [float(cell[:-1]) for cell in target.split()[1:]] == pytest.approx(expected, abs=0.06)


@pytest.mark.slow
def test_the_ct_is_windowed(show, case):
    page = show(plan(case, gy=0.0))
    axial = find(page, ".plane")[0]
    for window, level, width in (("All", 0.95, 1.9), ("Bone", 1.35, 1.1), ("Soft tissue", 1.02, 0.36)):
        Select(find(page, "[name=preset]")[0]).select_by_visible_text(window)
        settle(page)
        assert texts(page, ".tools output") == [f"{level:.2f}", f"{width:.2f}"]
        assert np.median(pixels(axial)) == pytest.approx(255 * (0.5 + (1 - level) / width), abs=2)  # of water


@pytest.mark.slow
@pytest.mark.parametrize("scripts", [True, False])
def test_isodose_lines_lie_at_their_dose(show, case, scripts):
    apart = np.linalg.norm(GRID.points_mm(np.arange(GRID.size)) - (10, -2, 32.5), axis=1)
    result = replace(plan(case), dose=(70 - apart).clip(0).reshape(GRID.shape))  # it falls by 1 Gy a mm
    result.summary["prescription"] = {"PTV": 50}
    page, levels = show(result, scripts=scripts), [53.5, 47.5, 25]
    if scripts:
        find(page, "[name=isodoses]")[0].send_keys(Keys.CONTROL, "a", Keys.NULL, "40, 52.5 x", Keys.ENTER)
        settle(page)
        levels = [52.5, 40]
    assert texts(page, ".levels span") == [f"{gy} Gy" for gy in levels]
    off_mm = float(texts(page, "#dose figcaption span")[0]) - 32.5
    for gy, path in zip(levels, find(find(page, ".plane")[0], ".isodoses path"), strict=True):
        box, radius = page.execute_script("return arguments[0].getBBox()", path), np.sqrt((70 - gy) ** 2 - off_mm**2)
        assert [box["x"], box["y"], box["width"]] == pytest.approx([10 - radius, -2 - radius, 2 * radius], abs=0.7)


@pytest.mark.slow
def test_a_red_contour_stands_out_from_the_red_wash(show, case):
    page = show(replace(plan(case), dose=np.full(GRID.shape, 50.0)))
    axial = find(page, ".plane")[0]
    target, light = find(axial, ".contours path[stroke]")[-1].rect, pixels(axial) @ (0.2126, 0.7152, 0.0722)
    row, column = round(target["y"] + target["height"] / 2 - axial.rect["y"]), round(target["x"] - axial.rect["x"])
    across, wash = light[row, column - 4 : column + 5], light[row, column + 12]
    assert across.max() > wash + 35 and across.min() < wash - 25


@pytest.mark.slow
@pytest.mark.parametrize(("position", "left"), [("HFS", 1), ("FFS", -1)])
def test_beams_and_arcs_come_from_their_side(show, tmp_path, position, left):
    def ends(plane, kind):
        paths = find(plane, f".directions .{kind}")[0].get_attribute("d").split("M")[1:]
        return [
            np.array(re.findall(r"-?[\d.]+", path), dtype=float).reshape(-1, 2)
            for path in paths
            if not re.search("[hv]", path)
        ]

    def beam(gantry, couch=0.0):
        none, jaws = np.empty((2, 0)), np.tile([-9.0, 9, -9, 9], (2, 1))
        leaves = {"jaws_mm": jaws, "leaf_edges_mm": np.empty(0), "left_mm": none, "right_mm": none}
        turn = {"gantry": np.array(gantry, dtype=float), "couch": couch, "isocentre_mm": (10, -5, 20)}
        return TreatmentBeam(number=1, monitor_units=np.arange(2.0), **leaves, **turn)

    result = plan(write_case(tmp_path / "case", replace(patient(), position=position)))
    treatments = (beam([90, 90]), beam([360, 270]), beam([45, 45], couch=270))
    axial, coronal, sagittal = find(show(replace(result, treatments=treatments)), ".plane")
    ((source, isocentre),), (arc,) = ends(axial, "axes"), ends(axial, "lines")
    assert isocentre.tolist() == [10, -5] and np.sign(source - isocentre).tolist() == [left, 0]
    assert np.sign(arc[[0, -1]] - isocentre).tolist() == [[0, -1], [-left, 0]]  # from the front to gantry 270°
    ((source, isocentre),) = ends(sagittal, "axes")
    # With the couch at 270° the beam comes from the gantry's side, where the head is of one who lies head first.
    assert isocentre.tolist() == [-5, -20] and np.sign(source - isocentre).tolist() == [-1, -left]
    assert texts(axial, "text") == ["90°", "Arc 2"] and not ends(coronal, "axes")


@pytest.mark.slow
def test_two_plans_get_a_difference_map_that_moves_with_their_planes(show, case):
    change = np.where(TARGET, 21.0, 0) - np.where(ball(GRID, (-40, 30, 30), 14), 18.0, 0)
    change = change.reshape(GRID.shape)
    first = replace(plan(case, folder="/a"), dose=NOISE + 20)
    page = show(first, replace(plan(case, folder="/b"), dose=NOISE + 20 + change))
    assert texts(page, "#difference h2") == ["Difference from a"]
    assert texts(page, "#difference td.n")[:2] == ["-18.00 Gy", "+21.00 Gy"]
    axial = find(page, "#difference .plane")[0]
    axial.send_keys(Keys.UP)
    settle(page)
    mouse(page, "mouseMoved", at_voxel(axial, 0, voxel := [slices(page)[0], 7, 38]))
    readings = [reading(voxel, first.dose), reading(voxel, first.dose + 21), reading(voxel, change, "+")]
    assert [text for text in texts(page, ".plane output") if text] == readings
    page.execute_script("document.querySelectorAll('.plane :is(path, output)').forEach(e => e.remove())")
    rgb = pixels(axial)
    more, less = middle(rgb[..., 0] - rgb[..., 2] > 50), middle(rgb[..., 2] - rgb[..., 0] > 50)
    assert np.sign(more - less).tolist() == [1, -1]  # left and in front


@pytest.mark.slow
def test_a_report_stays_small_where_nothing_compresses_and_still_reads_true(show, tmp_path):
    grid, random = Grid.of((140, 160, 160), (2, 2, 2), (0, 0, 0)), np.random.default_rng(1)
    image = Density(grid, random.uniform(0.2, 2, grid.shape).astype(np.float32))
    structures = {"PTV": np.flatnonzero(ball(grid, (160, 160, 140), 40))}
    result = plan(write_case(tmp_path / "case", patient()))
    big = write_case(tmp_path / "big", Patient("big", grid.size, structures, ["PTV"], grid, image))
    dose = random.uniform(0, 70, grid.shape)
    page = show(replace(result, case=big, dose=dose, summary=result.summary | {"goals": []}))
    assert (tmp_path / "report.html").stat().st_size < 10e6 and "only some of the voxels" in texts(page, "#dose")[0]
    axial = find(page, ".plane")[0]
    mouse(page, "mouseMoved", on_screen(axial, 101, 203))
    gy, x, y, z = map(float, re.findall(r"[\d.]+", texts(axial, "output")[0]))
    assert [x, y] == pytest.approx([101, 203], abs=3) and gy == round(dose[int(z / 2), int(y / 2), int(x / 2)], 2)


@pytest.mark.slow
def test_many_runs_have_all_their_curves_but_few_planes(show, case, tmp_path):
    page = show(*(replace(plan(case), dose=NOISE * (1 + run / 100)) for run in range(30)))
    assert [len(find(page, part)) for part in ("#dose .row", "#dvh path[data-structure='0']")] == [6, 30]
    assert (tmp_path / "report.html").stat().st_size < 10e6


def type_isodoses(page, text):
    box = find(page, "[name=isodoses]")[0]
    page.execute_script("arguments[0].value = arguments[1]", box, text)
    box.send_keys(" ")
    return texts(page, ".levels span"), texts(page, ".fault")[0]


def test_isodoses_are_read_with_their_units_and_a_fault_is_named(show, case):
    result = plan(case)
    page = show(replace(result, summary=result.summary | {"prescription": {case.targets[0]: 70}}))
    assert type_isodoses(page, "66,5") == (["66.5 Gy"], "")
    assert type_isodoses(page, "95%; 7000 cGy, 10,20,30Gy") == ([f"{gy} Gy" for gy in (70, 66.5, 30, 20, 10)], "")
    for wrong in ("abc", "60,70"):
        levels, fault = type_isodoses(page, wrong)
        assert len(levels) == 5 and wrong in fault


def test_the_keyboard_reads_the_dose_at_the_crosshair_which_a_zoomed_plane_follows(show, case):
    page = show(replace(plan(case), dose=NOISE))
    find(page, "[name=zoom]")[0].send_keys(Keys.END)
    (z, y, x), axial = slices(page), find(page, ".plane")[0]
    axial.send_keys(Keys.SHIFT, *[Keys.LEFT] * 15, Keys.DOWN)
    settle(page)
    assert texts(axial, "output") == [reading([z, y + 1, x - 15])]
    left, _, width, _ = map(float, find(axial, "svg")[0].get_dom_attribute("viewBox").split())
    assert left < GRID.axis_mm(2)[x - 15] < left + width < GRID.axis_mm(2)[x]


def test_a_click_on_a_maximum_goes_to_a_peak_between_the_voxel_centres(show, case):
    refinement, result = Refinement.of(case), plan(case)
    centre = GRID.points_mm(case.structures[case.targets[0]]).mean(axis=0)
    between = np.any(np.array(np.unravel_index(refinement.nodes, refinement.lattice.shape)).T % refinement.factors, 1)
    peak = np.where(between, np.linalg.norm(refinement.points_mm - centre - 3, axis=1), np.inf).argmin()
    fine = np.where(np.arange(len(between)) == peak, 81.7, 40.0)
    page = show(replace(result, judged=Dose(np.full(GRID.shape, 40.0), refinement, fine)))
    find(page, "#overview .place")[0].click()
    settle(page)
    x, y, z = refinement.points_mm[peak]
    told, axial = f"81.70 Gy at {x:z.1f}, {y:z.1f}, {z:z.1f} mm", find(page, ".plane")[0]
    assert texts(page, "#dose .plane output") == [told] * 3
    mouse(page, "mouseMoved", on_screen(axial, x, y))
    assert texts(axial, "output") == [told]
