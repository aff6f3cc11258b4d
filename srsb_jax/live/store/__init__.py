"""The experiment's SQLite file, and what it records."""
