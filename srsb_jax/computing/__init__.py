"""What any compiled program needs: arrays, small algebra, JAX's settings, and users' functions."""
