"""A seeded search for wrong answers that are marked as successes."""
