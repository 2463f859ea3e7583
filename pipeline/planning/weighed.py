"""A traded metric as a bound that is never met, and so pulls evenly with its price."""

from dataclasses import replace
from functools import partial

import numpy as np

from bixel.pipeline.aims.objectives import structure_rows
from bixel.pipeline.aims.trade_offs import Traded
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.planning.indirect import Standing
from bixel.pipeline.study.study import Study
from bixel.solvers.limits.limit import Limit

FAR = 10.0  # times the dose level


def weighed_limit(study: Study, traded: Traded) -> Standing:
    metric, rows = traded.metric, structure_rows(study.case, traded.metric.structure, ())
    asked, limit = metric.requirement, Limit(rows, traded.sign, -traded.sign * FAR * study.level)
    if asked.metric == "V":
        limit = _at_volume(limit, 50)
        return limit, partial(_at_isodose, limit=limit, dose_gy=metric.to_gy(asked.at))
    if asked.metric == "D":
        limit = _at_volume(limit, metric.to_percent(asked.at))
    else:
        limit = replace(limit, mean=True, exponent=metric.exponent)
    return limit, lambda _: limit


def _at_volume(limit: Limit, percent: float, least: int = 0) -> Limit:
    excused = (percent if limit.sign > 0 else 100 - percent) / 100 * len(limit.rows)
    return replace(limit, excused=min(max(int(excused), least), len(limit.rows) - 1))


def _at_isodose(seen: Evaluation, limit: Limit, dose_gy: float) -> Limit:
    """A volume changes by the voxels that are now at its isodose."""
    doses = seen.dose.values.ravel()[seen.case.order[limit.rows]]
    return _at_volume(limit, 100 * float(np.mean(doses >= dose_gy)), least=1)
