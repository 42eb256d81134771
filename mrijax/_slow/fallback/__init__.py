"""Let a member whose split does not pay go on as one function, and return if things change."""
