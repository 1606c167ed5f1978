"""Inner products of the projected data, by the Gram or the scatter route."""
