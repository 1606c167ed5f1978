"""The design, and what its methods run."""
