"""Numbers as people read them."""

import math

Interval = tuple[float, float]


def figure(value: float, digits: int = 3) -> str:
    """A few significant digits, and no exponent at everyday sizes."""
    if math.isnan(value):
        return "n/a"
    if not 1e-5 <= abs(value) < 1e15:
        return f"{value:.{digits}g}"
    decimals = max(0, digits - 1 - math.floor(math.log10(abs(value))))
    return f"{value:,.{decimals}f}"


def p_value_text(p_value: float, draws: int | None = None) -> str:
    """That of an exact test has its Monte Carlo error, unless it is the smallest that so many `draws` can give."""
    if draws is None:
        return "< 0.0001" if p_value < 1e-4 else figure(p_value, 2)
    if round(p_value * (1 + draws)) == 1:
        return f"≤ {p_value:.2g}"
    return f"{figure(p_value, 2)} ± {figure(math.sqrt(p_value * (1 - p_value) / draws), 1)}"


def p_statement(p_value: float, draws: int | None = None) -> str:
    """Like "p = 0.03" or "p < 0.0001"."""
    text = p_value_text(p_value, draws)
    return f"p {text}" if text[0] in "<≤" else f"p = {text}"


def digits_for(value: float, error: float) -> int:
    """Significant digits that show `value` finely enough to see `error`."""
    ratio = abs(value / error) if error else 0
    if not 0 < ratio < math.inf:
        return 3
    return min(12, max(3, 2 + math.ceil(math.log10(ratio))))


def share_of(error: float, mean: float) -> str:
    """As a percentage of a positive mean."""
    return f"{figure(100 * error / mean, 2)}%" if mean > 0 else "n/a"


def amounts(estimate: float, error: float, interval: Interval) -> list[str]:
    """The estimate and the two ends, finely enough to see the error."""
    return [figure(value, digits_for(estimate, error)) for value in (estimate, *interval)]


def percentages(estimate: float, interval: Interval) -> list[str]:
    """The same for shares, finely enough to see the interval's width."""
    width = 100 * (interval[1] - interval[0])
    decimals = 1
    if 0 < width < math.inf:
        decimals = min(6, max(1, 1 - math.floor(math.log10(width))))
    return [f"{value:,.{decimals}%}" if math.isfinite(value) else "n/a" for value in (estimate, *interval)]
