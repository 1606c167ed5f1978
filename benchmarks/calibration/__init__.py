"""The calibration study: size, power and coverage by simulation."""
