"""Tests at every location, adjusted by resampling the subjects."""
