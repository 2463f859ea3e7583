"""The checkpoint: a run's best plan so far, and what its method needs to go on. One file, replaced whole."""

import io
import json
import zipfile
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from bixel.datasets.errors import InputError
from bixel.datasets.linac.treatment import packed, unpacked
from bixel.datasets.store.beam import Beam
from bixel.pipeline.files import CHECKPOINT, write_whole
from bixel.pipeline.work.plan import Plan
from bixel.workers.resident import BeamSet

FORMAT_VERSION = 1


def save_checkpoint(folder: Path, plan: Plan) -> None:
    facts: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "beams": [asdict(beam) for beam in plan.beams.beams],
        "history": plan.history,
        "solver": plan.solver,
        "facts": plan.facts,
        "memo": plan.memo,
    }
    buffer = io.BytesIO()
    arrays: dict[str, Any] = {f"memo_{name}": array for name, array in plan.memo_arrays.items()}
    if plan.treatments is not None:
        facts["treatments"], arrays["control_points"] = packed(plan.treatments)
    np.savez(buffer, facts=np.frombuffer(json.dumps(facts).encode(), dtype=np.uint8), fluence=plan.x, **arrays)
    write_whole(folder / CHECKPOINT, buffer.getvalue())


def load_checkpoint(folder: Path, no_beams: BeamSet) -> Plan | None:
    path = folder / CHECKPOINT
    if not path.exists():
        return None
    try:
        with np.load(path, allow_pickle=False) as arrays:
            facts, x = json.loads(arrays["facts"].tobytes()), arrays["fluence"].astype(np.float64)
            kept = {name.removeprefix("memo_"): arrays[name] for name in arrays if name.startswith("memo_")}
            treatments = unpacked(facts["treatments"], arrays["control_points"]) if "treatments" in facts else None
        if facts["format_version"] > FORMAT_VERSION:
            raise ValueError("it is from a newer Bixel")
        beams = replace(no_beams, beams=tuple(Beam.of(beam) for beam in facts["beams"]))
        if x.shape != (beams.beamlets,):
            raise ValueError("its fluence does not fit its beams")
        history = [(int(step), float(seconds), float(value)) for step, seconds, value in facts["history"]]
        more = {key: facts.get(key, {}) for key in ("facts", "memo")}
        return Plan(beams, x, history, facts["solver"], more["facts"], more["memo"], kept, treatments)
    except FileNotFoundError:  # its run has just finished
        return None
    except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"Cannot resume from {path}: {error}. Start again with --overwrite.") from None
