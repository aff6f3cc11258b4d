"""The design: what it balances, and the criterion that a split must meet."""
