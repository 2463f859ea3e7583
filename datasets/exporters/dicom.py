"""What every exported DICOM file holds, and how its values are written."""

import io
from importlib import metadata
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydicom import Dataset
from pydicom.dataset import FileMetaDataset
from pydicom.uid import UID, ImplicitVRLittleEndian

from bixel.datasets.exporters.identity import MAX_TEXT, Study, uid_of

MAKER = "Bixel"
NOTICE = "Research only. Not for treatment."


def item(**values: Any) -> Dataset:
    dataset = Dataset()
    for keyword, value in values.items():
        setattr(dataset, keyword, value)
    return dataset


def decimal(value: float) -> str:
    """DICOM's decimal strings have at most 16 characters."""
    return f"{value + 0.0:.9g}"


def decimals(values: ArrayLike) -> list[str]:
    return [decimal(value) for value in np.asarray(values, dtype=np.float64).round(6).ravel().tolist()]


def long_string(text: str, length: int = MAX_TEXT) -> str:
    """As much of a name as DICOM can hold."""
    plain = "".join(letter if letter.isprintable() and letter != "\\" else "_" for letter in text)
    return plain.encode()[:length].decode(errors="ignore")


def reference(sop_class: UID, instance: str) -> list[Dataset]:
    return [item(ReferencedSOPClassUID=sop_class, ReferencedSOPInstanceUID=instance)]


def new_file(study: Study, sop_class: UID, instance: str, modality: str, description: str) -> Dataset:
    """The patient, study, series, frame of reference and equipment. What a case does not keep is left empty."""
    file = item(
        SpecificCharacterSet="ISO_IR 100" if (study.patient_id + study.patient_name).isascii() else "ISO_IR 192",
        SOPClassUID=sop_class,
        SOPInstanceUID=instance,
        PatientName=study.patient_name,
        PatientID=study.patient_id,
        PatientBirthDate="",
        PatientSex="",
        StudyInstanceUID=study.uid,
        StudyDate="",
        StudyTime="",
        StudyID="",
        ReferringPhysicianName="",
        AccessionNumber="",
        Modality=modality,
        SeriesInstanceUID=uid_of("series", instance),
        SeriesNumber=1,
        SeriesDescription=description,
        OperatorsName="",
        InstanceNumber=1,
        FrameOfReferenceUID=study.frame_of_reference,
        PositionReferenceIndicator="",
        Manufacturer=MAKER,
        ManufacturerModelName=MAKER,
        SoftwareVersions=metadata.version("bixel"),
    )
    file.file_meta = FileMetaDataset()
    # Every reader knows this syntax, and it puts no 64 kB limit on a list of numbers.
    file.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
    return file


def is_ours(file: Dataset) -> bool:
    return bool(file.get("Manufacturer") == MAKER)


def encoded(file: Dataset) -> bytes:
    buffer = io.BytesIO()
    file.save_as(buffer, enforce_file_format=True)
    return buffer.getvalue()
