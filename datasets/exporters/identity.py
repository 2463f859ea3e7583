"""Whom and what an exported file belongs to."""

import uuid
from dataclasses import dataclass
from typing import Any

from bixel.datasets.errors import InputError
from bixel.datasets.store.arrays import digest
from bixel.datasets.store.case import Case

MAX_TEXT = 64  # of DICOM's LO, and of each group of a PN


@dataclass(frozen=True)
class Study:
    uid: str
    frame_of_reference: str
    structure_set: str | None
    patient_id: str
    patient_name: str


def uid_of(*parts: Any) -> str:
    """A UID that follows from arrays and JSON values, so that the same content is the same object to a viewer."""
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, digest('bixel', *parts)).int}"


def study_of(case: Case, patient_id: str = "", patient_name: str = "") -> Study:
    """The study of the case's CT, or one made up for a case that did not come from DICOM."""
    for what, text, groups in (("ID", patient_id, [patient_id]), ("name", patient_name, patient_name.split("="))):
        plain = text.replace("\u3000", " ").isprintable() and "\\" not in text
        if not plain or len(groups) > 3 or any(len(group) > MAX_TEXT for group in groups):
            raise InputError(
                f"DICOM cannot hold that patient {what}. Give at most {MAX_TEXT} characters, with no backslash and no "
                "control character."
            )
    links = case.links.get("dicom", {})
    return Study(
        links.get("study") or uid_of("study", case.id),
        links.get("frame_of_reference") or uid_of("frame", case.id),
        links.get("structure_set"),
        patient_id,
        patient_name,
    )
