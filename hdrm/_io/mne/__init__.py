"""MNE's evoked responses, spectra and source estimates."""
