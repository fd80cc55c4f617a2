"""Kriging: `krige` → `setup` → `prediction` → `graph` → `solvers`, and back through `results`.

The equations are in `solvers.system`.
"""
