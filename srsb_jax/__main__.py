"""`python -m srsb_jax` is the `srsb` command."""

from srsb_jax.cli.app import main

main()
