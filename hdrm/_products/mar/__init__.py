"""Pseudo-observations for ``missing="mar"``, as "Drop-out" in the methods page has them."""
