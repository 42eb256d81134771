"""Which method, fast pair and controller cost least at equal achieved error."""
