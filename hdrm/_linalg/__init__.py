"""Passes over the data, and its inner products by the Gram or the scatter route."""
