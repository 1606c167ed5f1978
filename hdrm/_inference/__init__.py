"""Statistics, their reference distributions, and adjustments for multiple tests."""
