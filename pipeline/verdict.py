"""A run's one verdict, on its goals and its limits. It is plain data, so that `status` reads it at once."""

from collections.abc import Mapping, Sequence
from typing import Any

Rows = Sequence[Mapping[str, Any]]

MOST_NAMED = 3
_DOSES = {
    "delivered": "the delivered dose",
    "ideal leaves": "the dose of ideal leaves",
    "ideal": "the ideal dose",
    "Monte Carlo": "the Monte Carlo dose",
}
_EARLY = {
    "cancelled": "The run was cancelled",
    "unfinished": "The run has not finished",
    "time_limit": "The solver stopped at its time limit",
    "max_iterations": "The solver stopped at max_iterations",
}


def verdict_of(goals: Rows, limits: Rows, dose: str, reason: str | None, unchecked: Rows = ()) -> dict[str, Any]:
    """`reason` is why the solver stopped. The plan of a cancelled run was never sequenced, so it cannot pass.

    Nor can one with `unchecked` goals or limits, each of which has a structure, a `require` and a reason.
    """
    counts = [
        f"{sum(row['met'] for row in rows)} of {len(rows)} {name} met"
        for name, rows in (("goals", goals), ("limits", limits))
        if rows
    ]
    held = all(row["met"] for row in (*goals, *limits)) and not unchecked
    head = "NOT MET" if not held else "STOPPED EARLY" if reason in _EARLY else "MET" if counts else "NO GOALS"
    head = "SO FAR" if reason == "unfinished" else head
    text = f"{head}: {' and '.join(counts) or 'there is nothing to check'} in {_DOSES[dose]}."
    if (worst := max((limit["violation"] for limit in limits if not limit["met"]), default=0)) > 0:
        text += f" A limit is passed by {worst:.3g} Gy."
    if unchecked:
        text += f" Not checked: {_named(unchecked)}."
    if noisy := [row for row in (*goals, *limits) if row.get("within_noise")]:
        text += f" Noise could change the outcome of {_named(noisy)}."
    if reason in _EARLY:
        text += f" {_EARLY[reason]}."
    met, complete = held and reason not in ("cancelled", "unfinished"), reason not in _EARLY
    rows = {"goals": goals, "limits": limits, "unchecked": list(unchecked)}
    return {"dose": dose, "met": met, "complete": complete, **rows, "text": text}


def _named(rows: Rows) -> str:
    named = "; ".join(f"{row['structure']} {limit_text(row)}" for row in rows[:MOST_NAMED])
    return named + f", and {len(rows) - MOST_NAMED} more" * (len(rows) > MOST_NAMED)


def verdict_in(summary: Mapping[str, Any]) -> Mapping[str, Any]:
    """A summary that has none judged its ideal dose."""
    reason = summary.get("solver", {}).get("reason")
    return summary.get("verdict") or verdict_of(summary.get("goals", []), summary.get("limits", []), "ideal", reason)


def limit_text(limit: Mapping[str, Any]) -> str:
    if "require" in limit:
        return str(limit["require"])
    return f"{'mean ' * ('mean' in limit['kind'])}{'≥' if 'min' in limit['kind'] else '≤'} {limit['dose']:g} Gy"
