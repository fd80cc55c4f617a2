"""Kriging: `setup` poses a problem, `posterior` conditions it, and `results` reports it.

The posterior runs a `graph` of tasks, which call the `solvers`. The equations are in
`solvers.system`.
"""
