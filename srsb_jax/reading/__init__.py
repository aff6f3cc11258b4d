"""Files and frames to a `Panel`. Every command reads through here."""
