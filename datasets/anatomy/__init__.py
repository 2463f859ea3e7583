"""Grids, structures and doses in the patient."""
