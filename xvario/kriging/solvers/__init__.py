"""The kriging system and its solvers, on plain arrays. Begin with `system`."""
