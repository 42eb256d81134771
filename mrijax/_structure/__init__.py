"""Read a traced term: the entries that it moves, its blocks, and whether it is affine."""
