"""A random search for designs in which hdrm rejects a true hypothesis too often, and is silent."""
