"""Questions about a problem that take many solves, or new data."""
