"""How large an input may be. Each is checked before anything of that size is allocated. docs/scaling.md lists them."""

from srsb_jax.errors import InputError, counted

MOST_UNITS = 5_000_000  # of a panel that is read, or a live experiment
MOST_PERIODS = 100_000
MOST_CELLS = 100_000_000
MOST_BYTES = 4 * 2**30  # of a file, unpacked
MOST_GENERATED_CELLS = 500_000_000
MOST_LINKS = 20_000_000
MOST_GRID_POINTS = 1_000_000


def check_panel(units: int, periods: int, remedy: str) -> None:
    if units > MOST_UNITS or periods > MOST_PERIODS or units * periods > MOST_CELLS:
        raise InputError(
            f"The table would have {counted(units, 'unit')} and {counted(periods, 'period')}. The limits are "
            f"{MOST_UNITS:,} units, {MOST_PERIODS:,} periods and {MOST_CELLS:,} cells. {remedy}"
        )


def check_generated(units: int, periods: int) -> None:
    """For a simulated table."""
    if units * periods > MOST_GENERATED_CELLS:
        raise InputError(
            f"A table of {counted(units, 'unit')} and {counted(periods, 'period')} has more than "
            f"{MOST_GENERATED_CELLS:,} cells. Use fewer, or hold no table: autoregressive(generated=True) and "
            "Population.from_model make each period when it is needed."
        )
