"""Tests at every location, corrected by the maxima of resampled residuals."""
