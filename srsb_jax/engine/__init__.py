"""The scan over periods, and its chunks, devices and hosts."""
