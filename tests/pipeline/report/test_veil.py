"""What a page that is mailed holds of the patient, read back from the page itself."""

# ruff: noqa: F811
import base64
import json
import re
import zlib
from dataclasses import replace

import numpy as np
import pytest
from browser import browser  # noqa: F401
from report_pages import NAMES, case, find, plan, settle, show, texts  # noqa: F401
from selenium.webdriver import Keys
from test_viewer import mouse, on_screen

import bixel
from bixel.datasets.anatomy.grid import Grid
from bixel.pipeline.report.page import render_page

GRID = Grid.of((72, 60, 60), (2, 2, 2), (1, 1, 1))
Z, Y, X = np.meshgrid(*map(GRID.axis_mm, range(3)), indexing="ij")


def head(folder, made_up, ridges_at_mm, gy=50):
    """A block whose front has ridges 4 mm wide and 6 mm high, and a bone within. Only z from 50 to 90 mm is treated."""
    front = 14 + 6 * ((X + ridges_at_mm) % 12 < 4)
    body = (front < Y) & (Y < 106) & (abs(X - 60) < 48)
    target = body & (abs(Z - 70) < 20) & (Y < 70)  # cropped to the skin
    marker = (abs(X - 60) < 4) & (abs(Y - 60) < 4) & (abs(Z - 70) < 4)
    masks = {"Body": body, "PTV": target, NAMES[0]: marker, "Far": body & (Z > 120)}
    arrays = {"density": body + 0.8 * marker, "spacing_mm": 2, "origin_mm": 1, "masks": masks, "targets": ["PTV"]}
    own = bixel.Case.from_arrays(folder, grid_mm=2, **arrays)
    dose = body * np.where(abs(Z - 70) < 20, gy + 7 * marker, 1.0)
    return replace(made_up, case=own, dose=dose, summary=made_up.summary | {"goals": []})


def volumes(page):
    """Each volume's header and counts."""
    for text, packed in re.findall(r"data-header='(.*?)'>(.*?)</script>", page):
        header, steps = json.loads(text), np.frombuffer(zlib.decompress(base64.b64decode(packed)), np.uint8)
        kind = {1: "u1", 2: "<i2"}[header["bytes"]]
        steps = steps.reshape(header["bytes"], -1).T.copy().view(kind)
        yield header, np.cumsum(steps, dtype=kind).reshape(header["shape"])


def anatomy(page):
    """All that is drawn of the patient: the volumes, the pictures, and their lines."""
    lines = re.findall(r'<g class="(?:isodoses|contours)">.*?</svg>', page, re.DOTALL)
    return [counts.tobytes() for _, counts in volumes(page)], re.findall(r'data:image/jpeg[^"]*', page), lines


@pytest.mark.parametrize("whole", [False, True])
def test_two_faces_that_differ_only_finely_give_one_comparison(case, tmp_path, whole):
    pages = []
    for shift in (0, 4):
        first = head(tmp_path / f"{shift}", plan(case), shift)
        pages.append(anatomy(render_page([first, replace(first, dose=first.dose / 2)], whole_anatomy=whole)))
    assert len(pages[0][1]) == 9
    assert [ours == theirs for ours, theirs in zip(*pages, strict=True)] == [not whole] * 3


def test_only_the_treated_slices_are_kept_and_the_inside_is_exact(case, tmp_path):
    path = bixel.report(head(tmp_path / "case", plan(case), 0), tmp_path / "a.html")
    found = [(header, counts) for header, counts in volumes(path.read_text()) if header["spacing_mm"] == [2, 2, 2]]
    assert len(found) == 5  # the dose, the CT, and all structures but the far one
    for header, counts in found:
        assert header["origin_mm"][0] >= 39 and header["origin_mm"][0] + 2 * (len(counts) - 1) <= 101
    (dose,) = (counts for header, counts in found if header["bytes"] == 2)
    assert np.count_nonzero(dose == 5700) == 4**3


def test_the_pointer_tells_what_is_blurred_or_left_out(show, case, tmp_path):
    page = show(head(tmp_path / "case", plan(case), 0), whole_anatomy=False)
    axial, coronal, _ = find(page, ".plane")
    readings = []
    for plane, place in ((axial, (61, 61)), (axial, (61, 21)), (coronal, (61, -107))):
        mouse(page, "mouseMoved", on_screen(plane, *place))
        readings += [texts(plane, "output")[0].split(" at ")[0]]
    assert readings == ["57.00 Gy", "blurred: 50.00 Gy", "beyond the treated slices"]
    axial.send_keys(Keys.END)
    settle(page)
    assert texts(page, "#dose figcaption span")[0] == "99.0"
