"""Power and duration, from replays of the user's own history."""
