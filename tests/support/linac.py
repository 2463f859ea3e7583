"""What a linac would make of an RT Plan, read from the file alone. It shares no code with Bixel."""

from dataclasses import dataclass

import numpy as np
import pydicom

# Leaf speed, gantry speed, dose rate, span, overtravel and least gap: mm, degrees, seconds and MU.
MACHINES = {"millennium-120": (25, 6, 10, 150, 200, 0.5), "agility": (35, 6, 10, 200, 150, 5)}


@dataclass
class Delivery:
    seconds: float  # at the top speeds, with no time between beams
    units: np.ndarray  # of each step that has any
    areas_cm2: np.ndarray  # at the start of each such step
    degrees: float  # the longest step
    faults: list[str]


def delivery_of(path, machine):
    leaf_speed, gantry_speed, rate, span, overtravel, gap = MACHINES[machine]
    plan, seconds, lit, areas, longest, faults = pydicom.dcmread(path), 0.0, [], [], 0.0, []
    metersets = {b.ReferencedBeamNumber: b.BeamMeterset for b in plan.FractionGroupSequence[0].ReferencedBeamSequence}
    for beam in plan.BeamSequence:
        (edges,) = (d.LeafPositionBoundaries for d in beam.BeamLimitingDeviceSequence if "LeafPositionBoundaries" in d)
        state, rows = {}, []
        for point in beam.ControlPointSequence:
            for device in point.get("BeamLimitingDevicePositionSequence", ()):
                state[device.RTBeamLimitingDeviceType] = np.array(device.LeafJawPositions, dtype=float)
            state["gantry"] = point.get("GantryAngle", state.get("gantry"))
            rows.append((point.CumulativeMetersetWeight, state["gantry"], state["MLCX"], state["ASYMY"]))
        weights, gantry, leaves, jaws = (np.array(column, dtype=float) for column in zip(*rows, strict=True))
        units = np.diff(weights) / beam.FinalCumulativeMetersetWeight * metersets[beam.BeamNumber]
        turns, moves = np.abs((np.diff(gantry) + 180) % 360 - 180), np.abs(np.diff(leaves, axis=0)).max(axis=1)
        left, right = np.split(leaves, 2, axis=1)
        broken = {
            "a falling meterset": units.min() < 0,
            "the span": max(np.ptp(left, axis=1).max(), np.ptp(right, axis=1).max()) > span,
            "the overtravel": max(left.max(), -right.min()) > overtravel,
            "the least gap": (right - left).min() < (gap if beam.BeamType == "DYNAMIC" else 0) - 1e-9,
        }
        faults += [f"beam {beam.BeamNumber}: {name}" for name, is_broken in broken.items() if is_broken]
        seconds += np.max([turns / gantry_speed, units / rate, moves / leaf_speed], axis=0).sum()
        widths = np.diff(np.clip(np.array(edges, dtype=float), *jaws[0]))
        lit, areas = [*lit, *units[units > 0]], [*areas, *((right - left)[:-1] @ widths / 100)[units > 0]]
        longest = max(longest, turns.max())
    return Delivery(float(seconds), np.array(lit), np.array(areas), float(longest), faults)
