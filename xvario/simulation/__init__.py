"""Random fields and conditional ensembles."""
