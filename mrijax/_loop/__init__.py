"""Attempt, judge, commit and save, until done. Knows no particular method or controller."""
