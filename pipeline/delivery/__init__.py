"""From fluence to what a machine delivers, and its DICOM files."""
