"""Tables in: formulas, long and wide frames, and the labels they carry."""
