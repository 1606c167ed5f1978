"""Hypotheses, and the contrasts that they become on a design."""
