"""Newton's method, and dense, block and Krylov solves. Knows nothing of time steps."""
