"""Errors, warnings, argument checks, memory and threads: what every other layer uses."""
