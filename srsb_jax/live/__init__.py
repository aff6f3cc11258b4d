"""A running experiment and its store. Only drawing, verifying and analyzing load JAX."""
