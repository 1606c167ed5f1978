"""Factors, the layout of a design, and matching by label."""
