"""Hypotheses, and the linear operators they become on a design."""
