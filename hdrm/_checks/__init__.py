"""The checks behind the warnings. `registry` lists them."""
