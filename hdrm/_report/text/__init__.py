"""Hypotheses and results as sentences for a paper."""
