"""How programs are traced and laid out on a backend. Knows nothing of numerics."""
