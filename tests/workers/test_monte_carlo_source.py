"""Monte Carlo's source: its particles against geometry, and their doses against EGSnrc and the pencil beam."""

import importlib
from dataclasses import replace

import numpy as np
import pytest
from conftest import ROOT

from bixel.datasets.linac.fluence_map import FluenceMap
from bixel.datasets.linac.machines import load_machine
from bixel.workers.monte_carlo.beam_model import BLURS_MM, beam_model
from bixel.workers.monte_carlo.source import sources_of


def field(fluence, u, v, gantry=0, machine="6MV"):
    arrays = (np.array(own, dtype=float) for own in (fluence, u, v))
    return FluenceMap(gantry, 0, 0, (5, -7, 11), machine, load_machine(machine).key, *arrays)


def sharp(source):
    particles = np.zeros_like(source.model.particles)
    particles[0, :, 0] = source.model.particles[0].sum(axis=1)
    return replace(source, model=replace(source.model, particles=particles))


def test_particles_follow_the_fluence_of_each_direction():
    front, left = field([[1, 0], [0, 3]], [-20, 0, 40], [-10, 0, 10]), field([[2]], [10, 30], [20, 45], gantry=90)
    (source,) = sources_of([front, field([[0]], [0, 1], [0, 1]), left], "HFS")
    drawn = sharp(source).drawn(48_000, np.random.default_rng(0))
    starts = drawn.starts_mm - (5, -7, 11)
    from_front = np.isclose(starts, (0, -1000, 0)).all(axis=1)
    assert np.allclose(starts[~from_front], (1000, 0, 0)) and from_front.mean() == pytest.approx(1400 / 2400, abs=1e-3)
    axis = np.where(from_front, 1, 0)
    x, y, z = (starts + drawn.directions * (1000 / np.abs(drawn.directions[np.arange(48_000), axis]))[:, None]).T
    assert np.mean(x[from_front] > 0) == pytest.approx(1200 / 1400, abs=0.01)
    assert np.mean((x > 0)[from_front] == (z > 0)[from_front]) > 0.97
    assert [y[~from_front].mean(), z[~from_front].mean()] == pytest.approx([20, 32.5], abs=0.2)


def test_an_unflattened_beam_has_fewer_particles_off_its_axis():
    (source,) = sources_of([field([[1]], [0, 200], [-2, 2], machine="6MV-FFF")], "HFS")
    directions = sharp(source).drawn(40_000, np.random.default_rng(0)).directions
    near, _, far = np.histogram(1000 * directions[:, 0] / directions[:, 1], [5, 25, 170, 190])[0]
    assert far / near == pytest.approx(0.596 / 0.983, rel=0.03)


def test_the_fitted_sources_are_those_of_linacs():
    """Mohan's 6 MV spectrum has a mean of 1.9 MeV. Taking the filter away softens it."""
    flat, free, hard = models = [beam_model(load_machine(name)) for name in ("6MV", "6MV-FFF", "15MV")]
    assert flat.mean_mev == pytest.approx(1.9, abs=0.2) and 1.1 < free.mean_mev < flat.mean_mev < 3.5 < hard.mean_mev
    assert flat.misfit < 0.02
    for model in models:
        photons, electrons = model.particles.sum(axis=1)
        assert 0.03 < photons[BLURS_MM > 5].sum() / photons.sum() < 0.15 and electrons.sum() < 0.02 * photons.sum()


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return importlib.import_module("benchmarks.second_opinion")


@pytest.mark.slow
def test_the_slabs_ratios_to_water_are_egsnrcs(benchmark, data, tmp_path):
    for name, within in (("lung", 0.02), ("gap", 0.1)):
        (_, inside), (_, behind) = benchmark.slab_errors(tmp_path, data / "monte-carlo", name, 20, 8e6)
        assert abs(inside) < within and abs(behind) < 0.02


@pytest.mark.slow
def test_a_field_in_water_is_the_pencil_beams(benchmark, tmp_path):
    assert np.abs(benchmark.water_errors(tmp_path, 100, 6e6)).max() < 0.02
