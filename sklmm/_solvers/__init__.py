"""Fitting and selection on reduced data, in plain NumPy."""
