"""Imputation under drop-out that is missing at random."""
