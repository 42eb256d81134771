"""Helpers for tracing and pytrees, and all that depends on the release of JAX."""
