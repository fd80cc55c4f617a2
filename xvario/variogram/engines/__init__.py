"""Ways to sum a term over all pairs of two tiles, on plain arrays."""
