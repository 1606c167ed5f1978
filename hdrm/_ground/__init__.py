"""Errors, options, memory and threads: what every other part stands on."""
