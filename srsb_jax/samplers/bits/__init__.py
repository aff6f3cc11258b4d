"""Bit tricks and flat indexing, shaped by how XLA compiles them. Nothing here knows of experiments."""
