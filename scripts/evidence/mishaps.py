"""What a silent geo and a lost day cost a live experiment of 8 days on the sales panel. See docs/evidence.md."""

import argparse
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from panels import public_panels

import srsb_jax as srsb

HISTORY, DAYS, BAD_DAY, LIFT = 28, 8, 3, 0.02


def advance(experiment: srsb.Experiment, future: srsb.Panel, days: range, silent: np.ndarray) -> None:
    for day in days:
        arms = experiment.assign(future.periods[day], without_missing=True).treatment
        sales = future.outcomes[:, day] * (1 + LIFT * arms)
        table = pd.DataFrame({"geo": future.units, "date": future.periods[day], "sales": sales})
        if len(table := table[~silent] if day == BAD_DAY else table):
            experiment.observe(table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", type=int, default=600)
    warnings.simplefilter("ignore", srsb.SrsbWarning)
    panel = public_panels()["sales"]
    future, sizes = panel.window(HISTORY, HISTORY + DAYS), panel.outcomes.sum(1)
    cases = {"clean": sizes < 0, "the largest geo silent": sizes == sizes.max(), "a day lost": sizes >= 0}
    truth, results = LIFT * future.outcomes.mean(), {name: [] for name in cases}
    for seed in range(parser.parse_args().experiments):
        with tempfile.TemporaryDirectory() as folder:
            common = srsb.Experiment.start(
                Path(folder, "common"), panel.window(HISTORY - 3, HISTORY), periods=DAYS, design="srsb", seed=seed
            )
            advance(common, future, range(BAD_DAY), cases["clean"])
            for name, silent in cases.items():
                experiment = srsb.Experiment(shutil.copy(common.path, Path(folder, name)))
                advance(experiment, future, range(BAD_DAY, DAYS), silent)
                result = experiment.analyze()
                results[name].append((result.estimate - truth, result.interval[0] <= truth <= result.interval[1]))
    errors = {name: np.sqrt(np.square(np.array(rows)[:, 0]).mean()) for name, rows in results.items()}
    print("| run | RMSE | over the clean run's | coverage |\n|---|---|---|---|")
    for name, error in errors.items():
        print(f"| {name} | {error:.2f} | {error / errors['clean']:.2f} | {np.array(results[name])[:, 1].mean():.3f} |")


if __name__ == "__main__":
    main()
