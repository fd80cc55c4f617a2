"""Choosing a model and its kriging options by validation, and applying the choice."""
