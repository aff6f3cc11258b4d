"""Checks, one file each.

Those of the stated design refuse assignments that it cannot have drawn: `group_sizes`, `repeats` and `patterns`.
Those of an assumption give a caveat or nothing, and are listed in `caveats`.
"""
