"""One kriging system, with a global and a local solver."""
