"""Multirate Adams: the slow values become a polynomial in time, through their past values."""
