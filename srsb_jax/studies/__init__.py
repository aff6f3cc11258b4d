"""The paper's studies, and what they say about its claims."""
