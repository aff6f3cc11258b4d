"""The paper's algorithms written out literally in NumPy. Nothing here is shared with the package."""

import itertools
from collections import defaultdict

import numpy as np
from scipy import stats


def halves(n):
    """Every split into halves; for odd n, both sizes."""
    chosen = [units for size in {n // 2, (n + 1) // 2} for units in itertools.combinations(range(n), size)]
    return np.array([np.isin(np.arange(n), units) for units in chosen], int)


def mahalanobis(variables, assignment):
    n, treated = len(assignment), assignment == 1
    difference = variables[treated].mean(0) - variables[~treated].mean(0)
    centred = variables - variables.mean(0)
    covariance = (1 / treated.sum() + 1 / (~treated).sum()) * centred.T @ centred / n
    return difference @ np.linalg.pinv(covariance, 1e-10, hermitian=True) @ difference


def rank(variables):
    return np.linalg.matrix_rank(variables - variables.mean(0), 1e-8) if variables.size else 0


def threshold(variables, acceptance):
    return stats.chi2.ppf(acceptance, rank(variables)) if rank(variables) else np.inf


def block_law(variables, acceptance, max_draws):
    """Algorithm 1's exact distribution: first acceptable candidate, or the earliest best of `max_draws`."""
    splits = halves(len(variables))
    distances = np.array([mahalanobis(variables, split) if rank(variables) else 0 for split in splits]).round(9)
    scores = np.where(distances < threshold(variables, acceptance), -1, distances)
    chances = [
        (np.mean(scores >= score) ** max_draws - np.mean(scores > score) ** max_draws) / np.sum(scores == score)
        for score in scores
    ]
    return {tuple(split): chance for split, chance in zip(splits.tolist(), chances, strict=True) if chance > 1e-15}


def law(variables, acceptance, max_draws, previous=None):
    if previous is None:
        return block_law(variables, acceptance, max_draws)
    blocks = [np.flatnonzero(np.asarray(previous) == arm) for arm in (0, 1)]
    joint = {}
    for parts in itertools.product(*(block_law(variables[block], acceptance, max_draws).items() for block in blocks)):
        assignment = np.zeros(len(variables), int)
        for block, (split, _) in zip(blocks, parts, strict=True):
            assignment[block] = split
        joint[tuple(assignment.tolist())] = parts[0][1] * parts[1][1]
    return joint


def path_law(table, history, acceptance, max_draws, blocked):
    """Every path of a design that balances the last outcome. `table` is [unit, period, previous, current]."""
    units, periods = table.shape[:2]
    paths = {(): 1.0}
    for period in range(periods):
        longer = defaultdict(float)
        for path, chance in paths.items():
            last = outcomes(table, np.array(path).T)[:, -1] if path else history
            previous = path[-1] if path and blocked else None
            for assignment, step in law(last.reshape(units, 1), acceptance, max_draws, previous).items():
                longer[(*path, assignment)] += chance * step
        paths = longer
        assert all(len(path) == period + 1 for path in paths)
    return paths


def outcomes(table, assignments):
    units, periods = assignments.shape
    return np.array(
        [
            [table[i, t, assignments[i, t - 1] if t else 0, assignments[i, t]] for t in range(periods)]
            for i in range(units)
        ]
    )


def period_estimates(y, w, carryover=0, weights="means"):
    estimates = []
    for t in range(carryover, y.shape[1]):
        treated, control = (np.all(w[:, t - carryover : t + 1] == arm, axis=1) for arm in (1, 0))
        if weights == "fixed":
            estimates.append((4 if carryover else 2) / len(y) * (y[treated, t].sum() - y[control, t].sum()))
        else:
            estimates.append(y[treated, t].mean() - y[control, t].mean() if treated.any() and control.any() else np.nan)
    return np.array(estimates)


def prediction_variance(estimates, block_size):
    """Equation (var-est) with carryover. `estimates` starts at period 2."""
    tau, periods = dict(enumerate(estimates, 2)), len(estimates) + 1
    starts = [*range(1, periods + 1, block_size), periods + 1]
    total = 0
    for start, following in itertools.pairwise(starts):
        guess = (following - start - 1) / (start - 1) * sum(tau[t] for t in range(2, start)) if start > 1 else 0
        total += (sum(tau[t] for t in range(start + 1, following)) - guess) ** 2
    return total / (periods - 1) ** 2


def plugin_variance(variables, y, w, limit):
    """One period's V (1 - (1 - v) R^2) / N from Li, Ding and Rubin's sample analogues."""
    n, d = variables.shape
    total, explained, covariances = 0, 0, []
    for arm in (w == 1, w == 0):
        joint = np.cov(np.c_[y[arm], variables[arm]].T)
        covariances.append(joint[0, 1:])
        total += joint[0, 0] / arm.sum()
        explained += joint[0, 1:] @ np.linalg.solve(joint[1:, 1:], joint[0, 1:]) / arm.sum()
    gap = covariances[0] - covariances[1]
    effects = gap @ np.linalg.solve(np.atleast_2d(np.cov(variables.T)), gap) / n
    left = stats.chi2.cdf(limit, d + 2) / stats.chi2.cdf(limit, d)
    return total - effects - (1 - left) * (explained - effects)
