"""The sheet and the job file that `bixel init` makes for a folder of patients."""

import os
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from natsort import natsorted

from bixel.datasets.errors import InputError, InputWarning
from bixel.datasets.exporters.sheet import csv_file
from bixel.datasets.importers import FORMATS
from bixel.datasets.importers.dicom import Options
from bixel.datasets.store.case import Case
from bixel.datasets.store.sources import is_store, open_case
from bixel.pipeline.files import write_whole
from bixel.pipeline.job.file import toml_value
from bixel.pipeline.job.method import method_named
from bixel.pipeline.job.starter import PLACEHOLDER_GY, named_doses, site_keys


def patients_in(folder: Path, options: Options) -> tuple[dict[Path, Case], list[str]]:
    """Those of the folder's entries that can be read, and what is wrong with those that look like a case and cannot."""
    cases, faults = {}, []
    for path in natsorted(folder.glob("[!.]*")):
        try:
            if is_store(path) or any(known.matches(path) for known in FORMATS):
                with warnings.catch_warnings(action="ignore", category=InputWarning):  # `check` says whose they are
                    cases[path] = open_case(path, options=options)
        except InputError as error:
            faults.append(f"{path.name} is left out. {error}")
    return cases, faults


def starter_study(cases: dict[Path, Case], sheet: Path, method: str | None, chosen: dict[str, Any]) -> str:
    """Write the sheet, and return the job."""
    if method:
        method_named(method)
    rows = list(_rows(cases, sheet.parent, by_site=method in (None, "vmat")))
    keys = list(dict.fromkeys(["case", *sorted({key for row in rows for key in row} - {"case"}, reverse=True)]))
    text = csv_file([keys, *([row.get(key) for key in keys] for row in rows)])
    if sheet.exists() and sheet.read_bytes() != text:
        raise InputError(f"{sheet} exists, and is left as it is. Name another with --sheet.")
    write_whole(sheet, text)
    counts = Counter(name for case in cases.values() for name, voxels in case.structures.items() if len(voxels))
    shared = {"method": method or "fmo", "cohort": str(sheet), **chosen}
    shared["may_lack"] = [name for name, count in counts.items() if count < len(cases)]
    organ = next((name for name, _ in counts.most_common() if f"prescription.{name}" not in keys), "Cord")
    parts = [
        "# A Bixel study. Check it with: bixel check THIS_FILE\n"
        "# The sheet has a row for each patient. Check its doses, in Gy; any other key of a job can be a column too.",
        "\n".join(f"{key} = {toml_value(value)}" for key, value in shared.items() if value),
        "# Structures, and how many patients have each:\n"
        + "\n".join(f"#   {toml_value(name)}: {count}" for name, count in counts.most_common()),
        '# Where patients differ in their names for a structure:\n# [names]\n# Cord = ["SpinalCord", "Myelon"]',
        "# Each target gets a goal for its coverage. Add your own:\n"
        f'# [[goal]]\n# structure = {toml_value(organ)}\n# require = "Dmax <= 45 Gy"',
    ]
    return "\n\n".join(parts) + "\n"


def _rows(cases: dict[Path, Case], folder: Path, *, by_site: bool) -> Iterator[dict[str, Any]]:
    for path, case in cases.items():
        row: dict[str, Any] = {"case": os.path.relpath(path, folder) if path.is_relative_to(folder) else str(path)}
        try:
            doses = named_doses(case)
        except InputError as error:
            warnings.warn(f"{path.name} has no dose in the sheet. {error}", InputWarning, stacklevel=2)
            yield row
            continue
        usual_gy, keys = (by_site and site_keys(case)) or (PLACEHOLDER_GY, {})
        if not all(doses.values()):
            warnings.warn(f"{path.name}: {usual_gy} Gy is a placeholder. Set your own.", InputWarning, stacklevel=2)
        yield row | keys | {f"prescription.{name}": float(dose or usual_gy) for name, dose in doses.items()}
