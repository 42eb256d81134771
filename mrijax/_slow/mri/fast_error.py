"""Fish and Reynolds' strategies for estimating the fast error of a slow step.

A strategy is a source of errors and a way to make one estimate of them. "LASA" sums each leg's
sub-step estimates. "SA" solves each leg again with the fast pair's embedded weights. "FS" takes the
whole step again with them.
"""

STRATEGIES = ("FS", "SA-mean", "SA-max", "LASA-mean", "LASA-max", "LASA-sum")


def strategy(name: str) -> str:
    """The strategy of this name; letter case is free."""
    for known in STRATEGIES:
        if isinstance(name, str) and name.lower() == known.lower():
            return known
    raise ValueError(f"Unknown `fast_error` {name!r}. Choose from: {', '.join(STRATEGIES)}.")
