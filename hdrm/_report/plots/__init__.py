"""Plots. matplotlib is optional and loads slowly, so they are imported on demand."""
