"""Differentiate a solve over its accepted steps. Knows nothing of how they were chosen."""
