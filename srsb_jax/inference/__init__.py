"""What observed data say: the estimate, tests, intervals, and checks of the stated design."""
