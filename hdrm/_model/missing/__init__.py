"""Imputation of missing values by pseudo-observations."""
