"""Checks of the data, which run once, when a design is built."""
