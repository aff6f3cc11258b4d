"""From a file of outcomes to stored observations."""
