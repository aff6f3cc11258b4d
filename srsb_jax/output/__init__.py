"""What people are shown and given: results, figures, pictures and files."""
