"""Which class a pair is in: bins, directions and time lags, on plain arrays."""
