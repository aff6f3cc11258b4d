"""Outcomes as a function of assignments."""
