"""Limits that hold with a given chance."""
