"""Leaves as variables: their gradient against differences, and the machine's limits for any values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bixel.solvers.leaves.track import LeafSequence

SHARED = {"transmission": 0.02, "leaf_gap_mm": 1.5, "span_mm": 40, "overtravel_mm": 30, "step_mm": 12}
TRACKS = {
    "arc": LeafSequence(
        7, np.full(4, 5.0), -48, 4, 24, **SHARED, maps=np.arange(6) // 2, least_gap_mm=2, most_weight=1.5
    ),
    "segments": LeafSequence(7, np.array([10.0, 5, 5, 10]), -48, 4, 24, **SHARED, least_weight=0.1, most_in_all=5),
}
every_track = pytest.mark.parametrize("track", TRACKS.values(), ids=TRACKS)


def scattered(track, seed):
    random = np.random.default_rng(seed)
    left, right = np.sort(random.uniform(-44, 44, (2, track.states, 4)), axis=0)
    return track.packed(left, right + 2, random.uniform(0.2, 2, track.weights))


@every_track
def test_the_gradients_are_those_of_the_fluence_and_of_the_penalty(track):
    random, x = np.random.default_rng(1), scattered(track, 0)
    g, step, firm = random.normal(size=track.beamlets), 1e-6 * random.normal(size=len(x)), np.ones(len(x))
    change = g @ (track.fluence(x + step) - track.fluence(x - step)) / 2
    assert track.gradient(x, g) @ step == pytest.approx(change, rel=1e-4)
    change = (track.penalty(x + step, firm)[0] - track.penalty(x - step, firm)[0]) / 2
    assert track.penalty(x, firm)[1] @ step == pytest.approx(change, rel=1e-4)


@every_track
@given(seed=st.integers(0, 10_000))
def test_any_leaves_are_brought_within_every_limit(track, seed):
    left, right, weights = track.unpacked(track.possible(scattered(track, seed)))
    assert np.abs(np.diff([left, right], axis=1)).max() <= 12 and np.ptp([left, right], axis=2).max() <= 40
    assert (right - left).min() >= track.least_gap_mm - 1e-9 and left.max() <= 30 and right.min() >= -30
    assert track.least_weight <= weights.min() <= weights.max() <= track.most_weight
    assert weights.sum() <= track.most_in_all + 1e-9
