"""The Extended Cutting Angle Method and simulated annealing, on functions whose minima are known."""

import itertools
import math
import warnings

import numpy as np
import pytest
from scipy import optimize

from bixel.solvers import Annealing, Ecam, annealing, ecam
from bixel.solvers.search.sawtooth import Sawtooth


def pits(seed, m):
    """The lowest of some cones of slope 2, on a box. Tips lie inside, on faces and in corners."""
    random = np.random.default_rng(seed)
    low = random.uniform(-5, 5, m)
    high = low + random.uniform(0.2, 4, m)
    tips = low + (high - low) * np.clip(random.uniform(-0.6, 1.6, (5, m)), 0, 1)
    depths = random.uniform(-1, 1, 5)
    return lambda x: (depths + 2 * np.linalg.norm(tips - x, axis=1)).min(), np.transpose([low, high]), depths.min()


@pytest.mark.parametrize("m", [1, 2, 3, 4, 6, 10])
@pytest.mark.parametrize(("out_at_once", "memory_mb", "polish"), [(1, 64, False), (5, 64, True), (3, 0.01, False)])
def test_the_bound_never_lies_above_the_minimum(m, out_at_once, memory_mb, polish):
    for seed in range(12 if m < 6 else 2):
        f, box, least = pits(seed, m)
        search, out, bounds = Ecam(box, 2.0, memory_mb=memory_mb, polish=polish, seed=seed), [], []
        while search.count < (120 if m < 6 else 50) and not search.converged:
            out += [search.ask() for _ in range(out_at_once - len(out))]
            x = out.pop(search.count % len(out))
            assert (box[:, 0] <= x).all() and (x <= box[:, 1]).all()
            search.tell(x, f(x))
            bounds.append(search.lower_bound)
        assert search.certified and -math.inf < max(bounds) <= least + 1e-9
        assert (np.diff(bounds) >= -1e-9).all()


def test_the_thesis_slope_would_not_give_a_bound():
    """Where the polyhedral distance is shortest, a cone of slope L rises through the function."""
    teeth, tip = Sawtooth(np.ones(2), 1e6), np.array([0.5, 0.5])
    for x in np.random.default_rng(0).random((300, 2)):
        teeth.add(x, np.linalg.norm(x - tip))
    assert teeth.lowest() > 0.01
    assert ecam(lambda x: np.linalg.norm(x - tip), [(0, 1)] * 2, 1.0, 300, polish=False).lower_bound <= 0


def underestimate(points, values, at):
    vectors = values[:, None] - np.c_[points, -points.sum(axis=1)]
    return (vectors + np.c_[at, -at.sum(axis=1)][:, None]).min(axis=2).max(axis=1)


@pytest.mark.parametrize(("m", "samples"), [(1, 12), (2, 14), (3, 11)])
@pytest.mark.parametrize("seed", range(4))
def test_the_leaves_are_the_minima_of_theorem_1(m, samples, seed):
    random = np.random.default_rng(seed)
    points, values = random.random((samples, m)), 0.02 * random.random(samples)
    teeth = Sawtooth(np.ones(m), 1e6)
    for x, value in zip(points, values, strict=True):
        teeth.add(x, value)
    vectors, expected = values[:, None] - np.c_[points, -points.sum(axis=1)], {}
    for rows in itertools.permutations(range(samples), m + 1):
        matrix = vectors[list(rows)]
        diagonal = matrix.diagonal()
        if (matrix >= diagonal).all() and not (vectors > diagonal).all(axis=1).any():
            expected[rows] = diagonal
    found = {tuple(rows): bound for rows, bound in zip(*teeth.minima(), strict=True) if min(rows) >= 0}
    assert expected and found.keys() == expected.keys()
    for rows, diagonal in expected.items():  # problem 2.28, by a linear program in (x, v)
        sides = np.c_[np.r_[np.eye(m), -np.ones((1, m))], -np.ones(m + 1)]
        exact = optimize.linprog(np.eye(m + 1)[m], sides, -diagonal, bounds=[(0, 1)] * m + [(None, None)])
        assert found[rows] == pytest.approx(exact.fun, abs=1e-9)


@pytest.mark.parametrize("chains", [(), ([0, 1],)])
@pytest.mark.parametrize("seed", range(6))
def test_the_lowest_leaf_is_the_underestimates_minimum_even_with_ties(chains, seed):
    random = np.random.default_rng(seed)
    points, values = random.integers(0, 5, (12, 2)) / 4, random.integers(0, 2, 12) / 4
    teeth = Sawtooth(np.ones(2), 1e6, chains)
    for x, value in zip(points, values, strict=True):
        teeth.add(x, value)
    grid = np.array(list(itertools.product(np.arange(25) / 24, repeat=2)))  # holds every corner of the saw-tooth
    grid = grid[grid[:, 0] <= grid[:, 1]] if chains else grid
    assert teeth.lowest() == pytest.approx(underestimate(points, values, grid).min())
    x = teeth.minimiser(np.empty((0, 2)), np.inf)
    assert underestimate(points, values, x[None])[0] == pytest.approx(teeth.lowest())
    assert not chains or x[0] <= x[1]


def test_in_one_variable_it_is_pijavskii_shubert():
    def f(x):
        return math.sin(x) + math.sin(10 * x / 3)

    expected = [2.7, 7.5]
    while len(expected) < 12:
        gaps = itertools.pairwise(sorted(expected))
        a, b = min(gaps, key=lambda gap: f(gap[0]) + f(gap[1]) - 4.4 * (gap[1] - gap[0]))
        expected.append((a + b) / 2 + (f(a) - f(b)) / 8.8)
    asked = []
    ecam(lambda x: asked.append(x[0]) or f(x[0]), [(2.7, 7.5)], 4.4, 13, polish=False)
    # The two teeth beside a new sample are equally deep, so either may come first.
    assert {round(x, 9) for x in expected} <= {round(x, 9) for x in asked}


def camel(x):
    return (4 - 2.1 * x[0] ** 2 + x[0] ** 4 / 3) * x[0] ** 2 + x[0] * x[1] + 4 * (x[1] ** 2 - 1) * x[1] ** 2


def test_the_bounds_close_on_the_minimum():
    f, box, least = pits(3, 2)
    result = ecam(f, box, lipschitz=2, max_evaluations=5000, tolerance=1e-3)
    assert result.certified and result.nfev < 5000 and least - 1e-3 <= result.lower_bound <= result.fun <= least + 1e-3
    assert f(result.x) == result.fun


def test_without_a_constant_the_bound_is_called_an_estimate():
    result = ecam(camel, optimize.Bounds([-2, -2], [2, 2]), max_evaluations=600)
    assert not result.certified and "estimate" in result.message
    assert result.lower_bound < result.fun == pytest.approx(-1.0316285, abs=1e-5)


def test_a_constant_that_is_too_low_is_raised_with_a_warning():
    with pytest.warns(RuntimeWarning, match="contradicts the Lipschitz constant 0.5"):
        result = ecam(camel, [(-2, 2)] * 2, 0.5, 600)
    assert not result.certified and result.lipschitz > 50 and result.lower_bound <= -1.0316


def test_a_constant_that_is_exactly_right_is_not_contradicted():
    with warnings.catch_warnings(action="error"):
        assert ecam(lambda x: 1e4 + 3 * x[0] + 4 * x[1], [(0, 1)] * 2, 5, 500).certified


def test_symmetry_tightens_the_bound():
    def f(x):
        return np.linalg.norm(np.sort(x) - [0.2, 0.5, 0.9])

    bounds = []
    for chains in ((), ([0, 1, 2],)):
        search = Ecam([(0, 1)] * 3, 1.0, chains=chains, polish=False)
        for _ in range(400):
            search.tell(x := search.ask(), f(x))
        bounds.append(search.lower_bound)
    assert bounds[0] < 1.5 * bounds[1] <= 0


def test_points_that_are_out_together_are_distinct():
    search = Ecam([(-2, 2)] * 2, 120)
    for _ in range(40):
        search.tell(x := search.ask(), camel(x))
    out = np.array([search.ask() for _ in range(16)])
    assert np.linalg.norm(out[:, None] - out, axis=2)[np.triu_indices(16, 1)].min() > 1e-3


def test_the_tree_keeps_to_its_memory():
    f, box, _ = pits(0, 4)
    free, capped = (ecam(f, box, 2, 400, memory_mb=size, polish=False) for size in (64, 0.05))
    assert 48 * capped.nodes <= 50_000 < 48 * free.nodes and capped.nfev == 400


def test_annealing_finds_the_minimum_and_claims_no_bound():
    results = [annealing(camel, [(-2, 2)] * 2, 1500, seed=seed) for seed in (0, 0, 1)]
    assert all(result.fun < -1.03 and result.lower_bound == -math.inf for result in results)
    assert results[0].fun == results[1].fun != results[2].fun


@pytest.mark.parametrize("search", [ecam, annealing])
def test_both_searches_are_polished_unless_asked_not_to(search):
    def least(**options):
        return search(lambda x: np.sum((x - 0.3) ** 2), [(0, 1)] * 3, max_evaluations=450, **options).fun

    assert least() < 1e-8 < least(polish=False)


def test_annealing_goes_uphill_as_often_as_its_schedule_says():
    taken = 0
    for seed in range(600):
        search = Annealing([(0, 1)], temperature=8, cooling=0.5, seed=seed)
        for _ in range(8 + 5):  # its starting points, and five steps
            search.tell([0.5], 0.0)
        search.tell([0.25], 2.0)  # at T = 8 / (1 + 6 × 0.5)
        taken += search._current[0] == 0.25
    assert taken / 600 == pytest.approx(math.exp(-1), abs=0.06)


@pytest.mark.parametrize(
    ("f", "bounds", "constant", "words"),
    [
        (camel, [(2, -2), (0, 1)], 1, "variable 0.*reversed"),
        (camel, [(0, 1), (1, 1)], 1, "variable 1.*empty"),
        (camel, [], 1, "one pair"),
        (camel, [(0, 1)] * 11, 1, "11 variables.*add-drop"),
        (lambda x: math.nan, [(0, 1)], 1, r"nan at \[0.0\]"),
        (camel, [(0, 1)] * 2, 0, "above 0"),
        (camel, [(0, 1)] * 2, -1, "above 0"),
    ],
)
def test_bad_input_is_named(f, bounds, constant, words):
    with pytest.raises(ValueError, match=words):
        ecam(f, bounds, constant)
