"""Every constant of the planning loop, each with its reason.

Doses are shares of the problem's dose level. A price or a pull is what such a share of a bound's miss is worth, in
units of the problem's scale. So a plan does not depend on the size of its doses or of its weights.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # Prices: the most that a bound may pull.
    price: float = 0.3
    """Of a goal. It is well above what a derived objective pulls with, and still leaves the fluence smooth."""
    first_price: float = 0.06
    """Until the first review has shown what a goal's pull does to the dose that the model does not see."""
    weighed: float = 0.05
    """Of all traded metrics together. It outweighs a derived objective, and goals still outbid it at a usual price."""
    exact_weighed: float = 1.0
    """Where the model is exact, and so a rough fluence costs nothing unseen."""
    outbid: float = 10.0
    """A bound may pull so many times harder than all later ranks together, so that it hardly gives way to them."""
    exact_outbid: float = 100.0
    """Where the model is exact. Elsewhere, what a bound then gives way by is less than its room."""
    hard: float = 1000.0
    """Times `price`, for limits and the ceiling. It is finite, so that limits which conflict show themselves."""
    hopeless: float = 0.03
    """A goal that has always missed by this has half its price, so that it does not cost its equals theirs."""
    least_share: float = 0.1
    """Of its price, which a hopeless goal keeps. With none, its organ's dose would drift up."""

    # Terms: how a bound pulls.
    stiffness: float = 0.25
    """The first and the least. It is about a target's own term's, so it adds nothing to the conditioning."""
    softer: float = 0.8
    stiffer: float = 3.0
    """The least and the most that a round multiplies a stiffness by. Greater steps overshoot."""
    reach: float = 0.025
    """The furthest that a threshold moves in. Further in, it would press on tissue that keeps the bound."""
    progress: float = 0.5
    """A miss that has not fallen to this share in a round gets a stiffer term."""
    excused_share: float = 0.85
    """Of the points that a bound excuses, the share that its term does. A DVH is steep there, so the rest guide it."""

    # Room: how far inside a bound the solver aims.
    room: float = 0.003
    """Where the model of the dose is not exact. It is about what a correction goes stale by in a late round."""
    exact_room: float = 0.0002
    """Where it is. An aim at the bound itself would be met only in the limit."""
    surprise: float = 0.5
    """The share of what a judgement shows beyond the prediction, which the next plan is given room for."""
    room_memory: float = 0.8
    """What is left after a round of the room for rounding and for surprises, which differ each time."""

    # What the matrix does not show: the dose between its rows, and a real MLC's leakage.
    blind_mm: float = 10.0
    """On a grid this coarse, a rough fluence costs a bound between the voxel centres about what it wins at them."""
    blind_power: float = 8.0
    """That fades quickly on finer grids, where the penumbra blurs whatever the voxel centres would miss."""
    leaked: float = 0.4
    """The dose that a unit of leaked fluence adds to an organ: about half of it lies behind the leaves."""
    least_pull: float = 0.005
    """The objective's own, which counts where no bound pulls."""
    small_step: float = 0.05
    """Of a beam's share of the dose. A step of fluence under this adds next to no monitor units."""
    tie: float = 0.05
    """On a step between two beamlets that one leaf covers. It is about a beamlet's own stiffness."""
    flash: float = 0.02
    """On the difference between a beamlet at the skin and the one that it follows. It outweighs either's own pull."""

    # Rounds: when to judge, and when to stop.
    steps: int = 20
    """Of the descent, in a round. It takes about so many to follow a change of the terms."""
    last_steps: int = 8
    """In a round that has only small misses to close, since a long one would open others."""
    growth: float = 0.15
    """With an exact model, a round has at least this share of all steps so far, since steps shrink near the optimum."""
    free_growth: float = 2.0
    """The same with no bounds, where a round ends only for a correction."""
    first_staleness: float = 0.1
    """The error that a correction gains for each unit that the dose changes, until that has been measured."""
    least_trust: float = 0.125
    """A judgement that is off by more than `reach` halves the trust in the model, down to this."""
    agreement: float = 0.01
    """The objective by the model must be this near the true one. More digits would be noise."""
    corrected_tolerance: float = 0.002
    """The least default tolerance of a descent on a corrected dose, since the next correction would undo more
    digits."""
    negligible: float = 1e-8
    """An objective under this is rounding: the plan meets all of it."""
    stalled: float = 0.1
    """A bound at its full price is out of reach once a round gains less than this share of its miss."""
    most_rounds: int = 30
    """It ends a solve whose corrections never settle. An exact model, which is solved to more digits, gets twice as
    many."""
    equal: float = 0.01
    """Plans whose misses of a priority or of coverage differ by less count as equal in it."""

    @classmethod
    def of_program(cls) -> "Tuning":
        """For a descent that keeps bounds exactly, as a linear program does. It is as if they were infinitely stiff."""
        return cls(stiffness=1e12, agreement=math.inf, most_rounds=10)

    @classmethod
    def of_leaves(cls) -> "Tuning":
        """Leaves have further to go than a fluence has, and under stiff terms they stay near where they are."""
        return cls(steps=96, last_steps=48)

    @classmethod
    def of_search(cls) -> "Tuning":
        """For pressures that a search of beams is to hold. Stiffer ones would make each of its solves slow."""
        return cls(most_rounds=4)
