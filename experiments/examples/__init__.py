"""Short scripts from different fields. Each stands alone, and saves a figure under results/."""
