"""Plots and notebook views, checked against the arrays that they show."""

import io
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.backend_bases import MouseEvent
from matplotlib.figure import Figure
from plans import tiny_case, tiny_job

import bixel
from bixel.datasets.anatomy.dose import Dose

matplotlib.use("agg")

ODD = r"_<img src=x> $\nonsense$ & 'co'"
ORIGIN, SPACING, SHAPE = np.array([100, -80, -60]), np.array([12, 10, 8]), (10, 12, 16)
SPOT = (7, 3, 11)  # toward the head, the front and the patient's left


@pytest.fixture(autouse=True)
def closed():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    target, odd = np.zeros((2, *SHAPE), dtype=bool)
    target[3:7, 4:8, 5:10], odd[SPOT] = True, True
    geometry = {"density": np.ones(SHAPE), "spacing_mm": SPACING, "origin_mm": ORIGIN}
    path = tmp_path_factory.mktemp("views") / "box.zarr"
    case = bixel.Case.from_arrays(path, **geometry, masks={"PTV": target, ODD: odd}, targets=["PTV"])
    job = {"case": case, "beams": {"gantry": [0, 120, 240], "beamlet_mm": 15, "full_kernels": False}}
    job |= {"objective": [{"structure": "PTV", "dose": 50, "under": 1, "over": 1}], "solver": {"max_iterations": 5}}
    return bixel.run(job | {"goal": [{"structure": ODD, "require": "Dmax < 99 Gy"}]})


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bare")
    return bixel.run(tiny_job(tiny_case(folder / "tiny.zarr").path, output=folder / "run"))


def under_pointer(axes, x, y):
    axes.figure.canvas.draw()
    event = MouseEvent("motion_notify_event", axes.figure.canvas, *axes.transData.transform((x, y)))
    return axes.images[-1].get_cursor_data(event), axes.transAxes.inverted().transform((event.x, event.y))


@pytest.mark.parametrize(
    ("plane", "normal", "across", "down", "on_right"),
    [("axial", 0, 2, 1, True), ("Coronal", 1, 2, 0, True), ("sagittal", 2, 1, 0, False)],
)
def test_a_slice_shows_the_dose_at_the_patients_coordinates(plan, plane, normal, across, down, on_right):
    """As a radiologist sees it: the patient's left on the right, the front up or on the left, the head up."""
    dose, mm = np.arange(np.prod(SHAPE), dtype=float).reshape(SHAPE), ORIGIN + SPACING * SPOT
    axes = replace(plan, judged=Dose(dose)).plot_dose(plane, at_mm=mm[normal] + 2, structures=ODD, isodoses=[1400])
    gy, (right, up) = under_pointer(axes, mm[across], mm[down])
    assert gy == dose[SPOT] and (right > 0.5) == on_right and up > 0.5
    (loop,) = axes.collections[-1].get_segments()
    np.testing.assert_allclose((loop.min(axis=0) + loop.max(axis=0)) / 2, mm[[across, down]])
    assert plan.plot_dose(plane, index=SPOT[normal]).get_title() == axes.get_title()


def test_several_doses_share_a_scale_on_the_callers_axes(plan):
    given = Figure().subplots(1, 2)
    returned = bixel.plot_dose({ODD: plan, "twice": replace(plan, judged=Dose(2 * plan.dose))}, ax=given)
    assert list(returned) == list(given) and not pyplot.get_fignums()
    assert given[0].images[-1].get_clim() == given[1].images[-1].get_clim()
    np.testing.assert_allclose(2 * given[0].images[-1].get_array(), given[1].images[-1].get_array(), rtol=1e-6)
    given[0].figure.savefig(io.BytesIO())


def test_a_dvh_is_the_share_of_voxels_over_each_dose(bare, plan):
    given = Figure().subplots()
    assert bixel.plot_dvh([bare, bare.folder], "spinal cord", ax=given) is given
    doses, curves = bare.dose[30:60], [line for line in given.lines if len(line.get_xdata()) > 1]
    assert len(curves) == 2 and curves[0].get_linestyle() != curves[1].get_linestyle()
    for gy, percent in (curve.get_data() for curve in curves):
        np.testing.assert_allclose(percent, [100 * np.mean(doses >= level) for level in gy], atol=1e-6)
    axes = plan.plot_dvh()
    axes.figure.savefig(io.BytesIO())
    assert [text.get_text().replace(r"\$", "$") for text in axes.get_legend().get_texts()] == ["PTV", ODD]


def test_fluence_lies_at_its_beamlets_or_is_bars(plan, bare):
    for axes, fluence, positions in zip(plan.plot_fluence("all"), plan.fluence, plan.positions_mm, strict=True):
        (cells,) = axes.collections
        corners = np.array([path.vertices[:4] for path in cells.get_paths()])
        np.testing.assert_allclose(corners.mean(axis=1), positions, atol=1e-6)
        np.testing.assert_allclose(np.ptp(corners, axis=1), 15)
        np.testing.assert_array_equal(cells.get_array(), fluence)
    np.testing.assert_array_equal(bare.plot_fluence(-1).patches[0].get_data().values, bare.fluence[2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [{"method": "vmat", "arc": [{}]}, {"method": "conformal", "search": {"count": 2, "step": 30}}]
)
def test_fluence_through_leaves_is_bounded_by_the_monitor_units(plan, keys):
    result = bixel.run(
        {"case": plan.case, "prescription": {"PTV": 50}, "solver": {"rounds": 1, "max_iterations": 10}} | keys
    )
    values = result.plot_fluence(result.treatments[0].number - 1).collections[0].get_array()
    assert 0.1 < 100 * values.max() / result.treatments[0].monitor_units[-1] < 1.001


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda plan, bare: bare.plot_dose(), "no grid"),
        (lambda plan, bare: plan.plot_dose("axal"), "Did you mean 'axial'"),
        (lambda plan, bare: plan.plot_dose(at_mm=0), "z runs from 94 to 214 mm"),
        (lambda plan, bare: plan.plot_dose(index=10), "has 10 axial"),
        (lambda plan, bare: plan.plot_dvh(["PTW"]), "no structure 'PTW'"),
        (lambda plan, bare: plan.plot_fluence(3), "the plan has 3"),
        (lambda plan, bare: bixel.plot_dose([plan, plan], ax=Figure().subplots()), "needs 2 Matplotlib axes"),
        (lambda plan, bare: bixel.plot_dvh([]), "no plan"),
        (lambda plan, bare: bixel.plot_dvh(plan.case), "Give a result"),
    ],
)
def test_what_cannot_be_drawn_is_refused_and_leaves_no_figure(plan, bare, draw, words):
    with pytest.raises(bixel.InputError, match=words):
        draw(plan, bare)
    assert not pyplot.get_fignums()


class Page(HTMLParser):
    def __init__(self, shown):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(shown._repr_html_())

    def handle_starttag(self, tag, _):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data.strip())


def test_views_give_the_figures_and_keep_names_as_text(plan, bare, tmp_path):
    case = tiny_case(tmp_path / "odd.zarr", structures={"PTV": [1, 2], "Spinal Cord": [3], ODD: [4]})
    goal = [{"structure": ODD, "require": "Dmean < 99 Gy"}]
    cohort = bixel.run(
        tiny_job("", cases=[case, tmp_path / "<i>"], goal=goal, output=tmp_path / "runs") | {"case": None}
    )
    expected = {
        plan.case: [ODD, "76.8"],  # 80 voxels of 0.96 cc
        case: [ODD],
        plan: [ODD, f"{plan.metric(ODD, 'Dmax'):.2f} Gy"],
        cohort: [f"{ODD} Dmean", "<i>", "failed", "met"],
        bare: ["NOT MET", bare.summary["verdict"]["text"]],
    }
    for shown, texts in expected.items():
        page = Page(shown)
        assert set(texts) <= set(page.texts) and not page.tags & {"img", "i"}
    assert "fmo on 'box', 3 beams" in repr(plan) and "16 × 12 × 10" in repr(plan.case) and "1 failed" in repr(cohort)
    assert bixel.Handle(cohort.folder).progress()["done"] == len(bixel.Handle(cohort.folder).best()) == 2
    assert bixel.plot_dvh(cohort).lines


def test_report_takes_results_and_folders(bare, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert bixel.report(bare) == bixel.report(str(bare.folder)) == bare.folder / "report.html"
    assert bixel.report(replace(bare, folder=None)) == tmp_path / "report.html"
    assert "Bixel comparison" in bixel.report([bare, bare.folder]).read_text()
    (tmp_path / "mine.html").write_text("mine")
    with pytest.raises(bixel.InputError, match="not a Bixel report"):
        bixel.report(bare, "mine.html")
