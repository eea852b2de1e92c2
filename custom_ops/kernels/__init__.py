"""Numba functions on plain arrays. All of the Ops' mathematics lives here."""
