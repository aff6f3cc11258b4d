"""A made-up marketplace for the walk-through in docs/live.md. Treatment raises its sales by 5%.

Without an argument it prints four weeks of history. Given an assignment's CSV, it prints that day's sales.
"""

import sys

import pandas as pd

import srsb_jax as srsb

HISTORY, LIFT = 28, 0.05


def main() -> None:
    market = srsb.populations.marketplace(40, 120)
    index = pd.MultiIndex.from_product([market.units, map(str, market.periods)], names=["geo", "date"])
    sales = pd.DataFrame({"sales": market.outcomes.ravel()}, index).reset_index()
    if len(sys.argv) > 1:
        sales = sales.merge(pd.read_csv(sys.argv[1]))
        sales["sales"] *= 1 + LIFT * sales.pop("treatment")
    else:
        sales = sales[sales.date < str(market.periods[HISTORY])]
    sales.to_csv(sys.stdout, index=False, float_format="%.2f")


if __name__ == "__main__":
    main()
