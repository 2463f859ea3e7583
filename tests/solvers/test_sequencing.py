import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy.optimize import linprog

from bixel.datasets.store.beam import Beam
from bixel.pipeline.delivery.segments import sequence_beam, sequence_plan
from bixel.solvers.leaves.sequencing import sequence

MAPS = st.sampled_from([1, 3, 30, 10_000]).flatmap(
    lambda top: arrays(
        np.int64, array_shapes(min_dims=2, max_dims=2, max_side=9), elements=st.integers(0, top), fill=st.nothing()
    )
)


def least_units(row):
    """By a linear program over every opening of one leaf pair."""
    columns = np.arange(len(row))
    openings = [(start <= columns) & (columns <= last) for start in columns for last in columns[start:]]
    return round(linprog(np.ones(len(openings)), A_eq=np.array(openings, dtype=float).T, b_eq=row).fun)


@settings(max_examples=100)
@given(MAPS)
def test_segments_add_up_exactly_with_the_least_units(levels):
    segments, columns = sequence(levels), np.arange(levels.shape[1])
    total = np.zeros_like(levels)
    for segment in segments:
        assert segment.units > 0 and (segment.left <= segment.right).all()
        total += segment.units * ((segment.left[:, None] <= columns) & (columns < segment.right[:, None]))
    assert np.array_equal(total, levels)
    assert sum(segment.units for segment in segments) == max(map(least_units, levels))


def test_segments_are_far_fewer_than_units():
    segments = sequence(np.random.default_rng(0).integers(0, 31, (15, 15)))
    assert 4 * len(segments) < sum(segment.units for segment in segments)


def test_a_negative_map_is_refused():
    with pytest.raises(ValueError, match="negative"):
        sequence(np.array([[1, -1]]))


@pytest.mark.parametrize("seed", range(5))
def test_apertures_give_each_beamlet_its_rounded_fluence_and_the_gaps_none(seed):
    rng = np.random.default_rng(seed)
    cells = rng.permutation(2.5 * np.indices((7, 5)).reshape(2, -1).T + (-11.25, 3.75))
    fluence = 40 * rng.random(25)
    beam = sequence_beam(fluence, cells[:25], 2.5, 12)
    assert np.abs(beam.fluence - fluence).max() <= fluence.max() / 24
    for (u, v), wanted in zip(cells, [*beam.fluence, *[0] * 10], strict=True):
        pair = np.searchsorted(beam.leaf_edges_mm, v) - 1
        fluence_map = sum(a.monitor_units for a in beam.apertures if a.left_mm[pair] < u < a.right_mm[pair])
        assert fluence_map == pytest.approx(100 * wanted)


@pytest.mark.parametrize("positions", [None, [[0, 0], [7.5, 0]], [[5, 0], [5, 0]]])
def test_beamlets_that_are_on_no_lattice_are_not_sequenced(positions):
    beam = Beam("", 0, 0, 0, 2, 0, beamlet_mm=5)
    assert sequence_plan([beam], [np.ones(2)], [positions and np.array(positions, dtype=float)], 10) is None
