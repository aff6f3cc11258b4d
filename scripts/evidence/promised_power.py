"""The power that a plan delivers later, where it promised 80%.

A plan is made on the first periods of each public panel. Its recommended design then runs on up to six later windows,
with the effect that the plan called detectable, and with all periods before the window as its history.
"""

import warnings

import numpy as np
from panels import hourly_panels, public_panels

import srsb_jax as srsb

REPLICATIONS = 1000
WINDOWS = 6
# The periods of history, and of the experiment.
CASES = {
    "taxi": [(336, 72), (672, 48), (672, 168), (1008, 168)],
    "metro": [(144, 36), (270, 36), (270, 126), (342, 54)],
    "sales": [(21, 14), (28, 14), (28, 28), (42, 14), (56, 28)],
    "Penn": [(20, 10), (24, 14), (30, 10)],
}


def delivered(panel: srsb.Panel, history: int, periods: int) -> float:
    plan = srsb.plan(panel.window(0, history), periods=periods, designs="auto", replications=REPLICATIONS)
    effect = f"{100 * plan.recommended['mde']}%"
    starts = np.unique(np.linspace(history, len(panel.periods) - periods, WINDOWS).astype(int)).tolist()
    populations = [srsb.Population.from_panel(panel.window(start, start + periods), effect=effect) for start in starts]
    runs = [srsb.simulate(each, plan.design, replications=REPLICATIONS // 2, seed=1) for each in populations]
    return float(np.mean([run.power for run in runs]))


def main() -> None:
    warnings.simplefilter("ignore")
    panels = hourly_panels() | public_panels()
    print("| panel | history, experiment: delivered power | mean |\n|---|---|---|")
    for name, cases in CASES.items():
        powers = [delivered(panels[name], *case) for case in cases]
        pairs = zip(cases, powers, strict=True)
        each = "; ".join(f"{history}, {periods}: {power:.2f}" for (history, periods), power in pairs)
        print(f"| {name} | {each} | {np.mean(powers):.2f} |", flush=True)


if __name__ == "__main__":
    main()
