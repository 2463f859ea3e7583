"""The best fluence for a set of beams: tuned toward the goals, within the limits, and ready to be tightened."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from bixel.pipeline.planning.delivering import Tightening
from bixel.pipeline.planning.least_change import keep_limits
from bixel.pipeline.planning.plan import Plan
from bixel.pipeline.planning.solving import Solving
from bixel.pipeline.planning.steering import Steering
from bixel.pipeline.planning.within_limits import Limited
from bixel.solvers.state import State

ENDED_EARLY = ("time_limit", "max_iterations", "stop_below")
LEAF_ITERATIONS = 108  # before any weight grows: under heavy ones, leaves stay near a poor start


def pursue(solving: Solving, state: State, deadline: float) -> Plan:
    study, solve = solving.run.study, Limited(solving, state, deadline)
    if solve.steering.active or study.limits:
        return tightenable(solve, keep_limits)
    solving.facts = solve.steering.facts
    plan = solving.finish(state, deadline)
    solve.state = State.going_on(plan.x, plan.history, plan.solver["evaluations"])
    return _going_on(plan, solve, keep_limits)


def pursue_leaves(solving: Solving, state: State, deadline: float, earlier: dict[str, Any]) -> Plan:
    """`earlier` has the goals' weights to start from."""
    solve = Limited(solving, state, deadline)
    solve.steering = Steering(solving.run.study, earlier)
    solve.correct_roughly(LEAF_ITERATIONS)
    return _going_on(keep_limits(solve), solve, keep_limits)


def tightenable(solve: Limited, planned: Callable[[Limited], Plan]) -> Plan:
    """A plan within `solve.limits`, which can be asked for again with what its delivery has shown."""
    solve.correct_roughly()
    return _going_on(planned(solve), solve, planned)


def _going_on(plan: Plan, solve: Limited, planned: Callable[[Limited], Plan]) -> Plan:
    def again(tightening: Tightening) -> Plan:
        solving, x = solve.solving, solve.state.x
        assert x is not None
        solving.correct_by(tightening.seen)
        if solve.calmed(tightening.seen):
            return _going_on(planned(solve), solve, planned)
        z = solving.dose(x)
        solve.limits = tightening.limits([named.limit.excess(z) for named in solving.run.study.limits])
        solve.steering.learn(tightening.seen, tightening.lost, z)
        return _going_on(planned(solve), solve, planned)

    return plan if solve.interrupted or plan.solver["reason"] in ENDED_EARLY else replace(plan, again=again)


def finish_chosen(solving: Solving, search: Plan) -> Plan:
    """Solve a search's beams properly, even when its time is up. It compared sets by a stand-in objective."""

    def as_search(final: Plan) -> Plan:
        again = final.again
        told = {
            "history": search.history,
            "solver": search.solver,
            "memo": search.memo,
            "memo_arrays": search.memo_arrays,
        }
        return replace(
            final,
            **told,  # type: ignore[arg-type]
            facts=search.facts | final.facts,
            again=again and (lambda t: as_search(again(replace(t, seen=replace(t.seen, plan=final))))),
        )

    study, solving.offers = solving.run.study, False
    if study.full_kernels:
        solving.correct(search.x)
    return as_search(pursue(solving, State(search.x), math.inf))
