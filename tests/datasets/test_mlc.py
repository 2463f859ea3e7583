"""The built-in MLCs against their published leaf widths, and MLC files."""

import numpy as np
import pytest
from rt_plans import AGILITY, HD, MILLENNIUM

from bixel.datasets.errors import InputError
from bixel.datasets.linac.mlc import load_mlc, recognised
from bixel.datasets.linac.treatment import TreatmentBeam


@pytest.mark.parametrize(("name", "edges"), [("Millennium 120", MILLENNIUM), ("HD120", HD), ("AGILITY", AGILITY)])
def test_a_built_in_mlc_is_found_by_any_spelling_and_by_its_leaves(name, edges):
    mlc = load_mlc(name)
    assert list(mlc.leaf_edges_mm) == edges and recognised(np.add(edges, 0.04)) is mlc
    assert recognised(np.add(edges, 1.0)) is None and recognised(np.array(edges[1:])) is None


def test_a_file_changes_a_built_in_mlc_or_gives_its_own(tmp_path):
    (path := tmp_path / "room 2.toml").write_text('like = "hd-120"\ntransmission = 0.011', encoding="utf-16")
    mlc = load_mlc(str(path))
    assert (mlc.name, mlc.transmission, mlc.leaf_gap_mm, list(mlc.leaf_edges_mm)) == ("room 2", 0.011, 0.6, HD)
    path.write_text('LIKE\xa0= "hd-120"\nLeaf-Speed = 20', encoding="utf-8")
    assert (load_mlc(str(path)).leaf_speed, load_mlc(str(path)).transmission) == (20, 0.012)
    path.write_text("leaf_edges_mm = [-10, 0, 10]\nleaf_gap_mm = 0")
    assert load_mlc(str(path)).leaf_edges_mm == (-10, 0, 10)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("transmission = 0.01", "needs leaf_edges_mm"),
        ("leaf_edges_mm = [10, 0]", "rising"),
        ('like = "agility"\ntransmission = 1.5', "0.015 for 1.5%"),
        ('like = "agility"\nleaf_speed = 0', "leaf_speed must be greater"),
        ('like = "agility"\nleaf_gap_mm = true', "leaf_gap_mm must be a number"),
        ('like = "agility"\nleaf_gap_mm = nan', "leaf_gap_mm must be a finite number"),
        pytest.param(f'like = "agility"\nspan_mm = {10**350}', "span_mm must be", id="beyond a float"),
        pytest.param(f"name = 0x{'F' * 5000}\nlike = [0x{'F' * 5000}]", "mlc.toml", id="beyond printing"),
        pytest.param(f"span_mm = {'[' * 3000}{']' * 3000}", "not valid TOML", id="nested"),
        ('like = "agility"\ntransmision = 0', "unknown key 'transmision'.*transmission"),
        ('like = "agilty"', "no built-in MLC.*agility"),
        ("like =", "not valid TOML"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(text, cause, tmp_path):
    (path := tmp_path / "mlc.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_mlc(str(path))


def test_each_step_takes_as_long_as_its_slowest_part():
    """At 6°/s, 10 MU/s and 25 mm/s: 12° take 2 s, 50 MU take 5 s, and 75 mm take 3 s."""
    tips = np.array([[0.0], [5], [10], [85]])
    moves = {"monitor_units": 10 * np.array([0.0, 1, 51, 52]), "gantry": np.array([0.0, 12, 13, 14]), "left_mm": tips}
    arc = TreatmentBeam(
        number=1, jaws_mm=np.zeros((4, 4)), leaf_edges_mm=np.array([0.0, 5]), right_mm=tips + 1, **moves
    )
    assert arc.through(load_mlc("millennium-120"), fractions=10).seconds == pytest.approx(2 + 5 + 3)
