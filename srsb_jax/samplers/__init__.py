"""Searches for a balanced split, and the uniform candidates that they search among."""
