"""Particles from a model of the linac, and their transport by pyradmc."""
