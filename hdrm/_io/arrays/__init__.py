"""Arrays and wide tables, with one row per subject."""
