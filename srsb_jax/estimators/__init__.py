"""Contrasts between the arms, their regression adjustment, and their variances."""
