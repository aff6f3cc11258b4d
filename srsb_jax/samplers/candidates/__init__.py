"""Uniform candidates of the base designs: halves, and groups of given sizes."""
