"""Frozen results, their diagnostics and the confidence region."""
