"""Lay members out over cores, devices and hosts. Knows nothing of numerics."""
