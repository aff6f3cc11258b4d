"""The HTML page of a result, and the figure of a study."""
