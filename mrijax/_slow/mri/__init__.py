"""Multirate infinitesimal (MRI) methods: a slow step as a rolled loop over the legs of a table."""
