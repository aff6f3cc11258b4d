"""A panel, and what is known of its units and periods."""
