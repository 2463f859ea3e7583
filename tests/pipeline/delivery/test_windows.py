"""Sliding windows, against a drawing of their control points that shares no code with Bixel's."""

import numpy as np
import pytest
from scipy import ndimage

from bixel.datasets.linac.mlc import BUILT_IN
from bixel.datasets.store.beam import Beam
from bixel.pipeline.delivery.windows import Window


def drawn(parts, mlc, u, v):
    """The fluence at the points (v, u), from 40 moments between each two control points."""
    fluence = np.zeros((len(v), len(u)))
    for one in parts:
        pairs, x1, x2 = np.searchsorted(one.leaf_edges_mm, v) - 1, *one.jaws_mm[0, :2]
        for step, units in enumerate(np.diff(one.monitor_units)):
            along = (np.arange(40)[:, None, None] + 0.5) / 40
            left, right = (
                (1 - along) * tips[step, pairs, None] + along * tips[step + 1, pairs, None]
                for tips in (one.left_mm, one.right_mm)
            )
            opened = ((left - mlc.leaf_gap_mm / 2 < u) & (u < right + mlc.leaf_gap_mm / 2)).mean(axis=0)
            fluence += units / 100 * (mlc.transmission + (1 - mlc.transmission) * opened) * ((x1 < u) & (u < x2))
    return fluence


@pytest.mark.parametrize(
    ("name", "columns", "first_mm"),
    [("millennium-120", 14, -30), ("millennium-120", 44, -110), ("hd-120", 10, 60), ("agility", 12, -100)],
)
def test_the_leaves_make_the_fluence_within_the_machines_limits(name, columns, first_mm):
    mlc, random = BUILT_IN[name], np.random.default_rng(columns)
    wanted = np.maximum(ndimage.gaussian_filter(random.normal(0.6, 3, (6, columns)), 1.2), 0)
    v, u = np.meshgrid(5 * np.arange(6) - 12.5, first_mm + 5 * np.arange(columns), indexing="ij")
    beam = Beam("key", 0.0, 0.0, 0.0, wanted.size, 0, beamlet_mm=5.0)
    window = Window(beam, np.c_[u.ravel(), v.ravel()], mlc)
    parts = list(window.treatments(wanted.ravel()))

    fine = first_mm - 2.5 + (np.arange(10 * columns) + 0.5) / 2
    found = drawn(parts, mlc, fine, v[:, 0] + 0.1).reshape(6, columns, 10).mean(axis=2)
    error = found - window.fluence(wanted.ravel()).reshape(wanted.shape)
    assert error.std() < 0.015 * wanted.max() and abs(error.mean()) < 0.01 * wanted.max()
    assert np.abs(found - wanted).mean() < 0.08 * wanted.max()
    assert len(parts) == 1 + (5 * columns > mlc.span_mm)
    for one in parts:
        assert max(np.ptp(one.left_mm), np.ptp(one.right_mm)) <= mlc.span_mm
        assert (one.right_mm - one.left_mm).min() >= mlc.least_gap_mm
        assert max(one.jaws_mm[0, 0], -one.jaws_mm[0, 1]) <= mlc.x_jaw_overtravel_mm
