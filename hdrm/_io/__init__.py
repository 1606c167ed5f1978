"""Users' tables, arrays and objects become an array of values with labelled factors."""
