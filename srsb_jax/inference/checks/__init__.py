"""Could the stated design have drawn these assignments? If not, they are refused."""
