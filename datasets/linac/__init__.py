"""Machines and their MLCs, and what they are told to deliver."""
