"""Finding the observations that a target is kriged from, on plain arrays."""
