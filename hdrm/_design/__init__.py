"""The design: labelled subjects and measurements, and the start of every run."""
