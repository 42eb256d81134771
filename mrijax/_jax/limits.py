"""Refuse, at trace time, an array that no device could hold."""

# This is more than the memory of most accelerators and workstations.
LARGEST_BYTES = 100 * 10**9


def check_size(size: int, what: str, remedy: str) -> None:
    """Raise if `size` bytes are beyond the limit."""
    if size > LARGEST_BYTES:
        raise ValueError(
            f"{what} would take {size / 1e9:,.0f} GB, and the limit is "
            f"{LARGEST_BYTES / 1e9:.0f} GB. {remedy}"
        )
