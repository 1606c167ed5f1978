"""Summaries and tables. statsmodels loads slowly, so most are imported on demand."""
