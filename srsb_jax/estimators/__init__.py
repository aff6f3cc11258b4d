"""What is estimated, the totals that an estimate rests on, and its variance."""
