"""Writers of other programs' files: DICOM, NIfTI and CSV."""
