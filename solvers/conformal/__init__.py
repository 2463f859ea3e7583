"""Choosing and weighing conformal fields."""
