"""One slow step, as a rolled loop over its legs. Knows nothing of how a leg is solved."""
