"""One orbit, curve or series in depth."""
