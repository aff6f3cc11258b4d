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


def forecasts(series, history, day, weights, age):
    """`(units, periods)` from `series[unit, history + period]`, each from the periods that are `age` old."""
    deviations = series - series.mean(0)
    sizes = np.abs(deviations).mean(0)
    scores = deviations / np.where(sizes > 0, sizes, 1)
    nothing = np.zeros(len(series))

    def score(time):
        return scores[:, time] if time >= 0 else nothing

    def profile(time, cycle):
        same = [earlier for earlier in range(history) if (time - earlier) % cycle == 0]
        if not same:
            return profile(time, day) if cycle > day else nothing
        return np.average(scores[:, same], 1, sizes[same])

    back = day * int(np.ceil(age / day))
    columns = []
    for time in range(history, series.shape[1]):
        last = time - age
        mean = scores[:, : max(last + 1, 0)].sum(1) / (max(history - age, 0) + time - history + 1)
        profiles = [profile(when, cycle) for when in (time, last) for cycle in (day, 7 * day)]
        columns.append(
            weights @ [*profiles, score(last), score(last - 1), score(time - back), score(last - back), mean]
        )
    return np.array(columns).T


def launch_regression(outcomes, assignment, arms, predicted, links, strata=None, present=None):
    """One period's direct effects and launch effects, by arm; and its mean without treatment, repeated."""
    units = len(outcomes)
    adjacent = np.zeros((units, units))
    adjacent[links[:, 0], links[:, 1]] = adjacent[links[:, 1], links[:, 0]] = 1
    present = np.ones(units, bool) if present is None else present
    dummies = np.ones((units, 1)) if strata is None else 1.0 * (strata[:, None] == np.unique(strata))

    def centred(values, among):
        return values - dummies @ np.linalg.lstsq(dummies[among], values[among])[0]

    treated = 1.0 * (assignment[:, None] == np.arange(1, arms))
    own, forecast = centred(treated, present), centred(predicted, present)[:, None]
    columns = np.hstack([own, adjacent @ centred(treated, slice(None)), own * forecast, forecast, dummies])
    fitted = np.linalg.lstsq(columns[present], outcomes[present], 1e-10)[0]
    direct = fitted[: arms - 1]
    launch = direct + adjacent.sum(1)[present].mean() * fitted[arms - 1 : 2 * (arms - 1)]
    return direct, launch, np.full(arms - 1, outcomes[present].mean() - treated[present].mean(0) @ launch)
