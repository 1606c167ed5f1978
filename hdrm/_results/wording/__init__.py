"""Hypotheses and results in words: sentences for a paper, composed from their parts."""
