"""The paper's claims, each judged from a study's table.

Differences count only beyond three Monte Carlo standard errors: a claim about every point of a grid makes dozens of
comparisons, and two would be crossed by chance.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from srsb_jax.studies.study import matching

Judgement = tuple[bool, str]
Claim = tuple[str, str, Callable[[pd.DataFrame], Judgement]]  # the study, the claim and its test
_ERRORS = 3


def slope(table: pd.DataFrame, against: str) -> Judgement:
    rows = matching(table, against=against)
    slopes = [np.polyfit(np.log(part[against]), np.log(part.rmse), 1)[0] for _, part in rows.groupby("design")]
    return all(abs(value + 0.5) <= 0.1 for value in slopes), f"slopes from {min(slopes):.2f} to {max(slopes):.2f}"


def beats(table: pd.DataFrame, design: str, other: str, y: str = "rmse", **where: object) -> Judgement:
    """Lower on average by more than chance, and nowhere higher by more than chance."""
    ours, theirs = (matching(table, design=name, **where).reset_index() for name in (design, other))
    ratios = (ours[y] / theirs[y]).to_numpy()
    # The relative error of a standard deviation from R replications is 1 / sqrt(2 R); of a variance, twice that.
    error = (2 if y == "variance" else 1) / np.sqrt(ours.replications[0])
    holds = np.log(ratios).mean() < -_ERRORS * error / np.sqrt(len(ratios)) and np.log(ratios).max() < _ERRORS * error
    lower = f"lower at {(ratios < 1).sum()} of {len(ratios)} points"
    return bool(holds), f"ratio {ratios.min():.2f} to {ratios.max():.2f}; {lower}"


def no_better(table: pd.DataFrame, design: str, other: str, **where: object) -> Judgement:
    better, evidence = beats(table, design, other, "rmse", **where)
    return not better, evidence


def rises(table: pd.DataFrame, x: str, y: str, expected: bool = True, **where: object) -> Judgement:
    """Whether the straight line through the points climbs by more than the noise of a single RMSE."""
    rows = matching(table, **where)
    first, last = np.polyval(np.polyfit(rows[x], rows[y], 1), [rows[x].min(), rows[x].max()])
    if y == "reduction":
        values = 1 - np.array([first, last])
    else:
        values = np.array([first, last])
    margin = _ERRORS * np.abs(values).mean() / np.sqrt(rows.replications.iloc[0])
    if expected:
        holds = last - first > margin
    else:
        holds = abs(last - first) <= margin
    return bool(holds), f"from {rows[y].iloc[0]:.3g} to {rows[y].iloc[-1]:.3g}"


def slower_growth(table: pd.DataFrame) -> Judgement:
    rows = (matching(table, carryover=1, design=name) for name in ("blocked-srsb", "srsb"))
    blocked, plain = (np.polyfit(part.tau, part.rmse, 1)[0] for part in rows)
    return bool(blocked < plain), f"RMSE per unit of tau: {blocked:.3f} against {plain:.3f}"


def unbiased(table: pd.DataFrame) -> Judgement:
    rows = matching(table, rho=0)
    largest = (rows.bias / rows.bias_mc_error).abs().max()
    return bool(largest < _ERRORS), f"bias at most {largest:.1f} Monte Carlo errors"


def covers(table: pd.DataFrame) -> Judgement:
    worst = table.loc[table.coverage.idxmin()]
    holds = worst.coverage >= 0.95 - _ERRORS * np.sqrt(0.95 * 0.05 / worst.replications)
    return bool(holds), f"lowest {worst.coverage:.3f}, for {worst.design} at tau = {worst.tau:g}"


def length(table: pd.DataFrame) -> Judgement:
    rows = matching(table, design="blocked-srsb")
    value = np.interp(0.5, rows.tau, rows.interval_length)
    return bool(abs(value - 0.6) < 0.06), f"{value:.3f} under blocked SRSB"


def balanced_paths(table: pd.DataFrame) -> Judgement:
    means = table[table.period <= 0].pivot_table("outcome", ["design", "draw", "period"], "group")
    gaps = (means.treated - means.control).abs().groupby("design").mean()
    return bool(gaps["srsb"] < gaps["complete"]), f"mean gap {gaps['srsb']:.2f} against {gaps['complete']:.2f}"


def _sizes(study: str, *orders: tuple[str, str]) -> list[Claim]:
    return [
        *(
            (study, f"RMSE falls with slope -0.5 (± 0.1) in {x}", partial(slope, against=x))
            for x in ("units", "periods")
        ),
        *((study, f"{a} beats {b}", partial(beats, design=a, other=b)) for a, b in orders),
    ]


_ORDER = ("srsb", "complete"), ("srsb", "blocked-complete"), ("blocked-srsb", "srsb")
_BLOCKED = {"design": "blocked-srsb", "other": "srsb"}
_SRSB = {"design": "srsb", "other": "complete"}
_CLAIMS: list[Claim] = [
    ("trajectories", "Balancing brings the groups' past outcomes together", balanced_paths),
    *_sizes("sizes", _ORDER[0]),
    ("covariate", "RMSE rises with rho under complete", partial(rises, x="rho", y="rmse", design="complete")),
    ("covariate", "RMSE rises with rho under srsb", partial(rises, x="rho", y="rmse", design="srsb")),
    ("covariate", "The reduction rises with rho", partial(rises, x="rho", y="reduction", design="srsb")),
    *_sizes("carryover", *_ORDER),
    ("penn", "No carryover: srsb beats complete", partial(beats, carryover=0, **_SRSB)),
    (
        "penn",
        "No carryover: complete does not depend on tau",
        partial(rises, x="tau", y="rmse", expected=False, carryover=0, design="complete"),
    ),
    ("penn", "No carryover: srsb worsens with tau", partial(rises, x="tau", y="rmse", carryover=0, design="srsb")),
    ("penn", "No carryover: blocking adds nothing", partial(no_better, carryover=0, **_BLOCKED)),
    ("penn", "Carryover: blocked-srsb beats srsb", partial(beats, carryover=1, **_BLOCKED)),
    ("penn", "Carryover: blocked-srsb worsens more slowly with tau", slower_growth),
    ("markov", "The estimate is unbiased at rho = 0", unbiased),
    ("markov", "Bias rises with rho", partial(rises, x="rho", y="absolute_bias", design="srsb")),
    ("markov", "srsb has less variance than complete", partial(beats, y="variance", **_SRSB)),
    ("markov", "srsb has the lower RMSE at rho = 0", partial(beats, rho=0, **_SRSB)),
    *_sizes("heterogeneous", *_ORDER),
    ("intervals", "Coverage is at least 0.95", covers),
    ("intervals", "Length rises with tau", partial(rises, x="tau", y="interval_length", design="blocked-srsb")),
    ("intervals", "Length is about 0.6 at tau = 0.5", length),
]


def judge(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """A row for each claim whose study is among `tables`."""
    verdicts = [
        (study, claim, *test(tables[study].reset_index(drop=True))) for study, claim, test in _CLAIMS if study in tables
    ]
    return pd.DataFrame(verdicts, columns=["study", "claim", "holds", "evidence"])
