import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bixel.datasets.anatomy.dose import Dose
from bixel.datasets.anatomy.grid import Grid
from bixel.datasets.anatomy.patient import ImportedBeam, Patient
from bixel.datasets.errors import InputError
from bixel.datasets.store.case import write_case
from bixel.pipeline.aims.goals import bind_goal, parse_requirement
from bixel.pipeline.evaluation.dvh import cumulative_percent, dose_levels, doses_at_volumes
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.evaluation.goals import check_goals

# The target's 100 voxels of 0.1 cc get 1, 2, ... 100 Gy.
DOSE = np.concatenate([np.random.default_rng(0).permutation(100) + 1.0, np.zeros(20)])
STRUCTURES = {"PTV 1": np.arange(100), "Empty": np.arange(0), "Cold": np.arange(100, 120)}


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    grid = Grid.of((4, 5, 6), (4, 5, 5), (0, 0, 0))
    beams = [ImportedBeam(DOSE[:, None], 0)]  # so that voxels count whole
    return write_case(tmp_path_factory.mktemp("grid"), Patient("ramp", 120, STRUCTURES, ["PTV 1"], grid, beams=beams))


@pytest.fixture(scope="module")
def rows(tmp_path_factory):
    return write_case(tmp_path_factory.mktemp("rows"), Patient("ramp", 120, STRUCTURES, ["PTV 1"]))


@pytest.mark.parametrize(
    ("require", "value", "unit", "met"),
    [
        ("D95% >= 6 Gy", 6, "Gy", True),
        ("D95 > 6Gy", 6, "Gy", False),
        (" d 95 %  ≥ 6,5 GY ", 6, "Gy", False),
        ("D7%=>94gy", 94, "Gy", True),
        ("D_94.5% > = 700 cGy", 600, "cGy", False),
        ("D2cc ≤ 81 Gy", 81, "Gy", True),
        ("D0,3 cm³ < 98 Gy", 98, "Gy", False),
        ("D0,035cc<=200%", 200, "%", True),
        ("D.1cc <= 99 Gy", 100, "Gy", False),
        ("D10cc >= 1 Gy", 1, "Gy", True),
        ("Ｄ９５％\u00a0＞＝ ６ Ｇｙ", 6, "Gy", True),
        ("V20Gy <= 81%", 81, "%", True),
        ("V2000cGy < 8.1 cc", 8.1, "cc", False),
        ("V98Gy <= 0.3 cc", 0.3, "cc", True),
        ("V95% >= 53 %", 53, "%", True),
        ("V110% <= 45%", 46, "%", False),
        ("Dmean <= 50 Gy", 50.5, "Gy", False),
        ("Mean dose <= 101%", 101, "%", True),
        ("MAX < 107 Gy", 100, "Gy", True),
        ("Dmin >= 100cGy", 100, "cGy", True),
        ("Dmedian >= 51 Gy", 51, "Gy", True),
    ],
)
def test_goal_on_a_ramp(case, require, value, unit, met):
    checked = check_goals([bind_goal(case, "ptv_1", require, 50)], case, DOSE.reshape(case.shape))
    expected = {"structure": "PTV 1", "require": require.strip(), "value": pytest.approx(value), "unit": unit}
    assert json.loads(json.dumps(checked)) == [{**expected, "met": met}]


@pytest.mark.parametrize(
    ("require", "says"),
    [
        ("", "cannot be read"),
        ("D95% = 50 Gy", "cannot be read"),
        ("D9 5% > 50 Gy", "cannot be read"),
        ("Dmax < -1 Gy", "cannot be read"),
        ("Dmax < 50 Gy and Dmin > 2 Gy", "cannot be read"),
        ("V20 < 30%", "V20Gy, or V20%"),
        ("Dmax < 4,500 cGy", "4500 or 4.500"),
        ("Dmax < 45", "in Gy, cGy"),
        ("D95% > 2 cc", "bounds a dose"),
        ("V20Gy < 30 Gy", "bounds a volume"),
        ("V2cc < 30%", "V takes a dose"),
        ("D20Gy < 30%", "D takes a volume"),
        ("D105% < 30 Gy", "more than 100%"),
        ("V20Gy < 130%", "more than 100%"),
        ("HI < 1.1", "RTOG HI"),
        ("Paddick CI < 1.2", "at most 1"),
        ("CI < 1.2 Gy", "no unit"),
        ("Paddick HI < 0.1", "no known index"),
        ("Dmax EQD2 < 50 Gy", "α/β"),
        ("Dmax EQD2(3) < 50%", "in Gy or cGy"),
        ("CI EQD2(3) < 1.2", "a D, a V or a mean"),
    ],
)
def test_unclear_requirements_are_refused(require, says):
    with pytest.raises(InputError, match=says):
        parse_requirement(require)


def test_goals_that_the_case_cannot_answer(case, rows):
    for where, structure, require, says in [
        (case, "Empty", "Dmax < 1 Gy", "is empty"),
        (case, "PTV 2", "Dmax < 1 Gy", "Did you mean 'PTV 1'"),
        (case, "Cold", "D2.1cc < 1 Gy", "structure's 2 cc"),
        (case, "Cold", "V95% < 1%", "no prescription"),
        (case, "Cold", "Dmean < 95%", "no prescription"),
        (rows, "Cold", "D1cc < 1 Gy", "no grid"),
        (rows, "Cold", "V1Gy < 1 cc", "no grid"),
    ]:
        with pytest.raises(InputError, match=says):
            bind_goal(where, structure, require, None)


# Hundredths of a gray, so that doses tie with each other and with the DVH's levels.
doses = st.lists(st.integers(0, 8000) | st.integers(0, 30), min_size=1, max_size=300).map(lambda d: np.array(d) / 100)


@given(doses, st.lists(st.integers(0, 100), min_size=1, max_size=6))
def test_dose_at_volume_is_the_highest_that_so_much_receives(doses, percents):
    expected = [max(d for d in doses if 100 * (doses >= d).sum() >= percent * len(doses)) for percent in percents]
    assert doses_at_volumes(doses, percents) == expected


@given(doses, st.sampled_from([1e-7, 1, 1e4]))
def test_dvh_is_exact_at_every_level(doses, scale):
    doses = doses * scale
    levels = dose_levels(doses.max())
    assert levels[0] == 0 and levels[-2] <= doses.max() < levels[-1]
    np.testing.assert_allclose(cumulative_percent(doses, levels), 100 * (doses >= levels[:, None]).mean(axis=1))


def test_dvh_table_and_statistics(case, rows):
    table = Evaluation(case, Dose(DOSE.reshape(case.shape))).dvh().to_pylist()
    assert [row for row in table if row["dose_gy"] == 20] == [
        {"structure": "PTV 1", "dose_gy": 20, "volume_percent": 81, "volume_cc": pytest.approx(8.1)},
        {"structure": "Cold", "dose_gy": 20, "volume_percent": 0, "volume_cc": 0},
    ]
    assert Evaluation(rows, Dose(DOSE * 0)).dvh().column_names == ["structure", "dose_gy", "volume_percent"]
    target, _ = Evaluation(case, Dose(DOSE)).statistics().values()
    assert list(vars(target).values()) == pytest.approx([100, 10, 1, 3, 6, 51, 96, 99, 100, 50.5])
