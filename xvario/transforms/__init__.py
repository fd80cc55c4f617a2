"""Normalizers for data, and transforms for simulated fields."""
