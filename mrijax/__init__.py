"""Adaptive multirate integration of y' = f_slow + f_fast in JAX."""
