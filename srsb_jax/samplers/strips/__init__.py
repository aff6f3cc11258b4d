"""The strip search, which reads each of very many units about twice. `search.py` explains it."""
