"""The design, its balancing variables, and the one step that simulations, tests and live experiments share."""
