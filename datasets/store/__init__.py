"""The case store: a patient and its beams in Zarr, and how a source becomes one."""
