"""One assignment for many paths: a pool of candidates from `vmap`, scored by one matrix product."""
