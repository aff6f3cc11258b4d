"""The learned score against the last outcome alone, on periods it was not fitted to. See docs/evidence.md."""

from panels import public_panels

import srsb_jax as srsb

LAGS = 7


def main() -> None:
    print("| panel | fitted / run | complete | last outcome | 7 lags | learned score |\n|---|---|---|---|---|---|")
    for name, panel in (public_panels() | {"marketplace": srsb.populations.marketplace()}).items():
        split = 3 * len(panel.periods) // 5
        designs = {
            "complete": "complete",
            "last outcome": "srsb",
            "lags": srsb.Design(balance=srsb.Lags(outcomes=LAGS)),
            "score": srsb.Design(balance=srsb.learn_score(panel.window(0, split), lags=LAGS)),
        }
        runs = srsb.compare(srsb.Population.from_panel(panel.window(split)), designs, replications=4000).runs
        errors = " | ".join(f"{run.rmse:.3g}" for run in runs.values())
        print(f"| {name} | {split} / {len(panel.periods) - split} | {errors} |")


if __name__ == "__main__":
    main()
