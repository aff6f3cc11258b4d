"""SRSB as a compiled loop on all cores, one shuffled candidate at a time: the benchmark's yardstick."""

import numba
import numpy as np


@numba.njit(fastmath=True)
def _standardized(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean()
    return centred / np.sqrt(np.square(centred).sum())


@numba.njit(fastmath=True)
def _shuffle_until_balanced(loadings: np.ndarray, order: np.ndarray, threshold: float, state: np.uint64) -> np.uint64:
    """Leaves the treated units in the first half of `order`. The generator is Knuth's 64-bit congruential one."""
    distance = np.inf
    while distance >= threshold:
        first = second = 0.0
        for place in range(len(order) // 2):
            state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            left = np.uint64(len(order) - place)
            pick = place + np.int64((state >> np.uint64(32)) * left >> np.uint64(32))
            unit = order[pick]
            order[pick], order[place] = order[place], unit
            first, second = first + loadings[unit, 0], second + loadings[unit, 1]
        distance = 4 * (first**2 + second**2)
    return state


@numba.njit(parallel=True)
def estimates(table: np.ndarray, covariate: np.ndarray, history: np.ndarray, states: np.ndarray) -> np.ndarray:
    """An estimate for each generator state, from `table[period, arm, unit]`, at an acceptance of 0.01."""
    periods, _, units = table.shape
    results = np.zeros(len(states))
    for path in numba.prange(len(states)):
        last, order, state = history.copy(), np.arange(units), states[path]
        for period in range(periods):
            lag, current = _standardized(last), _standardized(covariate[period])
            loadings = np.column_stack((lag, _standardized(current - (lag * current).sum() * lag)))
            state = _shuffle_until_balanced(loadings, order, -2 * np.log(0.99), state)
            contrast = 0.0
            for place, unit in enumerate(order):
                arm = int(place < units // 2)
                last[unit] = table[period, arm, unit]
                contrast += (2 * arm - 1) * last[unit]
            results[path] += 2 * contrast / units / periods
    return results
