"""What is computed from the pairs of a class, on plain arrays. Begin with `statistic`."""
