"""Linear algebra on plain arrays, shared by kriging and fitting: one factor, one least squares."""
