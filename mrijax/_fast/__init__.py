"""The fast solve: one contract, and a file for each solver. Knows nothing of slow tables."""
