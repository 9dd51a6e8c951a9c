"""Faults to seed. Each module has a dictionary FAULTS, by name."""
