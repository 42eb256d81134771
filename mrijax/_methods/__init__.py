"""Coefficients as data, and the legs that they stand for. NumPy only."""
