"""What matRad's `pln` says of the course: its fractions and prescription, and what Bixel does not carry over."""

from typing import Any

from bixel.datasets.importers.matrad_fields import field, items, number, numbers, text

MAX_FRACTIONS = 1000
_PHYSICAL = ("", "none", "physicaldose", "none_physicaldose")


def fractions_of(pln: Any, notes: list[str]) -> int | None:
    given = field(pln, "numOfFractions")
    count = number(given)
    if count is not None and count.is_integer() and 1 <= count <= MAX_FRACTIONS:
        return int(count)
    if items(given):
        notes.append(
            f"pln.numOfFractions is not a whole number from 1 to {MAX_FRACTIONS:,}, and is not imported. Give "
            "`fractions` under [delivery]."
        )
    return None


def prescription_of(
    pln: Any, names: list[str], targets: list[str], objectives: list[dict[str, Any]], notes: list[str]
) -> dict[str, float]:
    """Total doses: `DRx` for the rows `RxStruct` of cst. A dose for no structure is noted."""
    doses, rows = numbers(field(pln, "DRx")).tolist(), numbers(field(pln, "RxStruct")).tolist()
    doses = doses * len(rows) if len(doses) == 1 and rows else doses
    by_row = {float(row): name for row, name in enumerate(names, 1) if name in targets}
    if len(doses) == len(rows) > 0 and all(row in by_row for row in rows) and all(0 < dose < 1e4 for dose in doses):
        return {by_row[row]: dose for row, dose in zip(rows, doses, strict=True)}
    stated = doses or numbers(field(pln, "prescribedDose")).tolist()
    if stated and not any(term.get("under") and term["dose"] == stated[0] for term in objectives):
        notes.append(f"pln prescribes {stated[0]:g} Gy, but to no target. It is not imported: give a prescription.")
    return {}


def left_out(pln: Any, dij: Any) -> list[str]:
    """Notes on the settings under which matRad's doses would mean something else than Bixel's."""
    notes = []
    model = field(pln, "bioParam")
    settings = [field(pln, "bioOptimization"), field(pln, "bioModel"), field(pln, "bioModel", "model")]
    settings += [field(pln, "propOpt", key) for key in ("bioOptimization", "quantityOpt")]
    settings += [field(model, key) for key in ("model", "quantityOpt")]
    biological = [word for word in map(text, settings) if word.lower() not in _PHYSICAL]
    biological += ["bioOptimization"] * bool(number(field(pln, "bioOptimization")))
    biological += ["dij.RBE"] * (number(field(dij, "RBE")) not in (None, 1))
    if biological:
        notes.append(
            f"The file's plan weighs dose biologically ({biological[0]}). Bixel plans physical dose, and reads the "
            "objectives' doses as physical Gy."
        )
    scenarios = field(pln, "multScen")
    name = text(scenarios) or text(field(scenarios, "TYPE")) or text(field(scenarios, "className"))
    if (number(field(scenarios, "totNumScen")) or 1) > 1 or (name and "nom" not in name.lower()):
        notes.append("The error scenarios in pln.multScen are not imported. Plan for errors with method = 'robust'.")
    if any(number(field(place, key)) for place in (pln, field(pln, "propOpt")) for key in ("runVMAT", "VMAT")):
        notes.append("The file's plan is for arcs (VMAT). Its angles are imported as fixed beams.")
    if any(numbers(field(pln, "propStf", key)).any() for key in ("collimatorAngle", "collimatorAngles")):
        notes.append("The collimator angles in pln are not imported. Bixel's collimator is at 0°.")
    if dij is None and (machine := text(field(pln, "machine"))).lower() not in ("", "generic"):
        notes.append(
            f"The file's plan is for the machine {machine!r}, which it does not hold. Unless `machine` under [beams] "
            "names that machine's file, dose is computed for Bixel's 6 MV beam."
        )
    return notes
