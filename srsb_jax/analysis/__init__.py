"""Simulation and inference: checks on the way in, results as objects on the way out."""
