"""From error estimates to a verdict and the next step sizes. Knows nothing of the equation."""
