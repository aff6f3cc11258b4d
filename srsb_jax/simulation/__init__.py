"""What a design would do: draws, simulations and comparisons on a known population."""
