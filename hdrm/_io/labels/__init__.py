"""Factors, the layout of a design, and what the labels say about order and units."""
