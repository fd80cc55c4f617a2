"""Ways to sum a term over all pairs. Each is a function of (classes, term, work)."""
