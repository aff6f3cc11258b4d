"""Every pair of options, from the simulation to the report. `options.py` lists them."""
