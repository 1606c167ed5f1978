"""Long tables, read through a formula."""
