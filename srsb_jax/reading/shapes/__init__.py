"""What rows and columns mean: long, wide and event tables, their gaps, and their assignments."""
