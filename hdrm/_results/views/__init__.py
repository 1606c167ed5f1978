"""Summaries and plots. Imported on demand: statsmodels and matplotlib load slowly."""
