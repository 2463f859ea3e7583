"""DICOM import: a CT series and an RT Structure Set, from a folder or a zip."""

from dataclasses import dataclass
from pathlib import Path

from bixel.datasets.anatomy.patient import GridSpacing, Patient
from bixel.datasets.importers.dicom.calibration import DensityTable, checked_table

ONLY_DICOM = (
    "A series and a structure set can be chosen only for DICOM, and a density table only for DICOM, NIfTI and NRRD: "
    "leave them out."
)


@dataclass(frozen=True)
class Options:
    series: int | str | None = None
    structure_set: int | str | None = None
    density_table: DensityTable | None = None

    def __bool__(self) -> bool:
        return any(value is not None for value in vars(self).values())

    def fingerprint(self) -> list[str]:
        """All that the case depends on, with the table's content in place of its file's name."""
        table = None if self.density_table is None else checked_table(self.density_table, []).tolist()
        return [str(self.series), str(self.structure_set), str(table)]


def read_dicom(path: Path, grid_mm: GridSpacing, options: Options | None = None) -> Patient:
    from bixel.datasets.importers.dicom.reader import patient_of  # other formats need not wait for pydicom

    return patient_of(path, grid_mm, options or Options())
