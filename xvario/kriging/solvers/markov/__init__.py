"""Exact kriging of series from all observations, at a cost that is linear in the steps.

`filtering` has the equations. `solver` predicts with them, and `leave_out` validates.
"""
