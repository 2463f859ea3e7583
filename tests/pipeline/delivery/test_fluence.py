"""Fluence from control points, against a count of the moments in which each point of the field is open."""

from dataclasses import replace

import numpy as np
import pytest

from bixel.datasets.linac.machines import load_machine
from bixel.datasets.linac.treatment import TreatmentBeam
from bixel.datasets.store.case import Case
from bixel.pipeline.delivery.calculation import row_doses
from bixel.pipeline.delivery.fluence import maps_through

EDGES = np.array([-20.0, -10, -5, 0, 2.5, 15])


def treatment(gantry, units=(0, 30, 30, 45, 100), **keys):
    """Leaves that sweep at random, one pair closed, behind jaws that move and cut through leaves."""
    rng, count = np.random.default_rng(0), len(units)
    left = rng.uniform(-30, 10, (count, 5))
    usual = {
        "left_mm": left,
        "right_mm": left + rng.uniform(0, 25, (count, 5)) * [1, 1, 0, 1, 1],
        "jaws_mm": np.array([-22, 24, -17, 12]) + rng.uniform(-2.5, 2.5, (count, 4)).round(1),
        "leaf_edges_mm": EDGES,
        "transmission": 0.05,
        "leaf_gap_mm": 1.6,
    }
    place = {"machine": "6MV", "machine_key": load_machine("6MV").key, "isocentre_mm": (0, 0, 0), "number": 1}
    return TreatmentBeam(monitor_units=np.array(units, float), gantry=np.array(gantry, float), **place, **usual | keys)


def counted(one, fluence_map, moments=400, fine=10):
    """The mean of each of the map's cells at even moments of the meterset, and the gantry's angle at those."""
    shares = (np.arange(fine) + 0.5) / fine
    u, v = (
        (edges[:-1, None] + np.diff(edges)[:, None] * shares).ravel()
        for edges in (fluence_map.u_edges_mm, fluence_map.v_edges_mm)
    )
    pair, v, maps = np.searchsorted(EDGES, v) - 1, v[:, None], []
    places = np.interp((np.arange(moments) + 0.5) * 100 / moments, one.monitor_units, np.arange(len(one.gantry)))
    for before, share in zip(places.astype(int), places % 1, strict=True):
        (x1, x2, y1, y2), left, right = (
            (1 - share) * own[before] + share * own[before + 1] for own in (one.jaws_mm, one.left_mm, one.right_mm)
        )
        free = (left[pair, None] - one.leaf_gap_mm / 2 < u) & (u < right[pair, None] + one.leaf_gap_mm / 2)
        fluence = np.where(free, 1, one.transmission) * ((x1 < u) & (u < x2) & (y1 < v) & (v < y2))
        maps.append(fluence.reshape(-1, fine, len(u) // fine, fine).mean(axis=(1, 3)) / moments)
    return np.array(maps), np.interp(places, np.arange(len(one.gantry)), one.gantry)


def test_a_sliding_window_follows_its_leaves_and_jaws():
    one = treatment([70] * 5, collimator=25, couch=-10)
    (fluence_map,) = maps_through([one])
    assert (fluence_map.gantry, fluence_map.collimator, fluence_map.couch) == pytest.approx((70, 25, -10))
    assert fluence_map.v_edges_mm[[0, -1]] == pytest.approx([one.jaws_mm[:, 2].min(), one.jaws_mm[:, 3].max()], abs=0.2)
    errors = fluence_map.fluence - counted(one, fluence_map)[0].sum(axis=0)
    assert np.abs(errors).max() < 0.03 and np.abs(errors).mean() < 0.002 and fluence_map.fluence.max() > 0.6


def test_an_arc_gives_each_fluence_from_where_the_gantry_then_is():
    one = treatment([365, 360, 340, 337, 331])  # the beam is off from 360° to 340°
    fluence_maps = maps_through([one])
    pencils, sectors = [s for s in fluence_maps if s.pencil], [s for s in fluence_maps if s.transport]
    assert len(pencils) + len(sectors) == len(fluence_maps) and not [s for s in fluence_maps if 340 < s.gantry < 360]
    maps, angles = counted(one, fluence_maps[0])
    for own in (pencils, sectors):
        assert np.abs(sum(fluence_map.fluence for fluence_map in own) - maps.sum(axis=0)).mean() < 0.003
    nearest = np.array([(fluence_map.gantry - 180) % 360 + 180 for fluence_map in pencils])
    assert np.abs(angles[:, None] - nearest).min(axis=1).max() < 1.5
    # Each cell's mean angle says that no fluence was given to the wrong direction.
    lit, ours = maps.sum(axis=0) > 0.2, np.array([fluence_map.fluence for fluence_map in pencils])
    means = [
        np.tensordot(at, parts[:, lit], 1) / parts[:, lit].sum(axis=0)
        for at, parts in ((angles, maps), (nearest, ours))
    ]
    assert np.ptp(means[0]) > 20 and np.abs(means[0] - means[1]).mean() < 0.3


def test_a_sweeping_gap_gives_what_a_physicist_measures_the_leaf_gap_by():
    """A gap g that sweeps over L gives T + (1 − T)·(g + DLG)/L on the axis."""
    left, jaws = np.repeat([[-65.0], [55]], 5, axis=1), np.tile([-50.0, 50, -20, 15], (2, 1))
    (fluence_map,) = maps_through([treatment([0, 0], (0, 100), left_mm=left, right_mm=left + 10, jaws_mm=jaws)])
    assert fluence_map.fluence == pytest.approx(0.05 + 0.95 * 11.6 / 120, rel=0.01)


def test_a_wedge_thins_toward_its_orientation_and_lets_its_factor_through_on_the_axis():
    none = {"left_mm": np.empty((2, 0)), "right_mm": np.empty((2, 0)), "leaf_edges_mm": np.empty(0)}
    plain = treatment([0, 0], (0, 100), jaws_mm=np.tile([-20.0, 20, -20, 20], (2, 1)), **none)
    assert maps_through([plain])[0].fluence == pytest.approx(1)
    along_y, along_x = (maps_through([replace(plain, wedge=(45, way), wedge_factor=0.4)])[0].fluence for way in (0, 90))
    assert (np.diff(along_y, axis=0) > 0).all() and (np.diff(along_x, axis=1) < 0).all()
    assert [np.median(along_y), np.median(along_x)] == pytest.approx([0.4, 0.4], rel=1e-3)


@pytest.mark.parametrize("collimators", [(30, 330), (0, 90), (113, 45)])
def test_arcs_that_share_their_directions_give_the_sum_of_their_own_doses(tmp_path, collimators):
    density = np.ones((24, 24, 24))
    density[4:14, 4:11, 6:20] = 0.25
    case = Case.from_arrays(tmp_path / "case.zarr", density=density, spacing_mm=(3, 3, 3), origin_mm=(-34.5,) * 3)
    arcs = [
        treatment(gantry, collimator=collimator, couch=20)
        for gantry, collimator in zip(([350, 355, 360, 365, 370], [9, 3, 0, -4, -11]), collimators, strict=True)
    ]
    plans = [maps_through(own) for own in (arcs, arcs[:1], arcs[1:])]
    assert len(plans[0]) < 0.7 * (len(plans[1]) + len(plans[2]))
    together, *apart = (row_doses(case, [[own for own in plan if own.pencil]], None)[0] for plan in plans)
    assert np.abs(together - sum(apart)).max() < 0.015 * together.max()
    # The transport's few directions turn with its lattice, so single voxels in lung differ more.
    together, *apart = (row_doses(case, [plan], None)[0] for plan in plans)
    assert np.std(together - sum(apart)) < 0.005 * together.max()
    assert together.sum() == pytest.approx(sum(apart).sum(), rel=0.002)
