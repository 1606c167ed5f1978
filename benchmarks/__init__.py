"""Speed, memory and calibration studies. Run them from the repository root with `python -m`."""
