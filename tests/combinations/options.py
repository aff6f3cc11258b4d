"""The options that are combined, and a set of cases in which every two values meet.

A new option joins by one line in `OPTIONS`. Each value says what it adds to the arguments of `Design`, of `Lags`, of
the analysis, or to the description of the data.
"""

import itertools
from collections import defaultdict

import numpy as np

from tests.combinations.mishaps import MISHAPS

RIVALS = ("bernoulli", "pairs")
OPTIONS = {
    "units": {f"{rest}mod4": {"data": {"remainder": rest}} for rest in range(4)} | {"few": {"data": {"few": True}}},
    "blocking": {"unblocked": {}, "blocked": {"design": {"blocked": True}}},
    "arms": {"2arms": {}, "3arms": {"design": {"arms": 3}}},
    "shares": {"equal": {}, **{name: {"data": {name: True}} for name in ("unequal", "phased")}},
    "strata": {"nostrata": {}, "strata": {"data": {"strata": True}}},
    "hold": {"daily": {}, "hold2": {"design": {"hold": 2}}, "hold3": {"design": {"hold": 3}}},
    "crossovers": {"once": {}, "ab": {"design": {"crossovers": 1}}, "alternating": {"design": {"crossovers": "all"}}},
    "carryover": {f"carry{lags}": {"analysis": {"carryover": lags}} for lags in range(3)},
    "ratio": {"total": {}, "ratio": {"data": {"ratio": True}}},
    "adjustment": {"plain": {}, "adjusted": {"analysis": {"adjust": True}}},
    "sampler": {"rejection": {}, "swap": {"design": {"sampler": "swap"}}, "complete": {"design": {"acceptance": 1}}}
    | {name: {"design": {"scheme": name, "acceptance": None}} for name in RIVALS},
    "balance": {"lag": {}, "forecast": {"data": {"forecast": True}}},
    "delay": {"prompt": {}, "delayed": {"lags": {"delay": 1}}},
    "study": {"usual": {}}
    | {name: {"data": {name: True}} for name in ("statistic", "sampled", "scheme", "parts", "tested")},
    "question": {"effect": {}, "decision": {"data": {"decision": True}}},
    "neighbours": {"apart": {}, "linked": {"data": {"linked": True}}},
    "mishap": {name: {"data": {"mishap": name}} for name in MISHAPS},
}
_COSTLY = {"decision", "phased"}  # they compile much more, so a case has them only to cover a further pair


def arguments(case):
    """What a case's values add up to, for `design`, `lags`, `analysis` and `data`."""
    merged = defaultdict(dict)
    for option, value in case.items():
        for target, added in OPTIONS[option][value].items():
            merged[target] |= added
    return merged


def obstacles(case):
    """The pattern of each reason for which a case must be refused at the start, once for each option at fault."""
    not_halves = (case["arms"] == "3arms") + (case["shares"] != "equal")
    reasons = ["work on plain halves"] * (case["sampler"] == "swap") * (not_halves + (case["strata"] == "strata"))
    reasons += ["blocked would do nothing"] * (case["sampler"] in RIVALS and case["blocking"] == "blocked")
    if case["crossovers"] == "once":
        return reasons
    given = arguments(case)
    longest = given["design"].get("hold", 1) * (2 if case["crossovers"] == "ab" else 1) - 1
    too_long = given["analysis"]["carryover"] > longest
    return reasons + ["two arms with equal shares"] * not_halves + ["trade places too soon"] * too_long


def refusal(case):
    return "|".join(obstacles(case)) or None


def may_be_too_few(case):
    """Whether its few units may not go round its arms, blocks and strata."""
    splits = case["blocking"] == "blocked" or case["strata"] == "strata"
    return case["units"] == "few" and splits and (case["arms"] == "3arms" or case["shares"] != "equal")


def pairs(case):
    return set(filter(_can_meet, itertools.combinations(case.items(), 2)))


def _can_meet(pair):
    """A study is of the simulation, and a mishap of the live experiment."""
    return (pair[0][0], pair[1][0]) != ("study", "mishap")


def all_pairs():
    values = [[(option, value) for value in OPTIONS[option]] for option in OPTIONS]
    every = (pair for first, second in itertools.combinations(values, 2) for pair in itertools.product(first, second))
    return set(filter(_can_meet, every))


def at_random(random):
    return {option: str(random.choice(list(values))) for option, values in OPTIONS.items()}


def covering(seed):
    """Greedily, so that the first cases cover the most. A pair that can run is covered by a case that runs."""
    random = np.random.default_rng(seed)
    candidates = [at_random(random) for _ in range(60)]
    cases, uncovered = [], all_pairs()
    for must_run in (True, False):
        for wanted in sorted(uncovered, key=lambda pair: (-len(OPTIONS[pair[0][0]]) * len(OPTIONS[pair[1][0]]), pair)):
            if wanted in uncovered:
                case = _best_with(dict(wanted), candidates[random.integers(60)], uncovered, must_run)
                if not (must_run and (refusal(case) or may_be_too_few(case))):
                    cases.append(case)
                    uncovered -= pairs(case)
    for case in cases:
        if not refusal(case) and (few := case | {"units": "few"}) not in cases and may_be_too_few(few):
            return [*cases, few]
    return cases


def _best_with(fixed, start, uncovered, must_run):
    """Change one option at a time, to the value that covers the most."""

    def merit(case):
        against = len(obstacles(case))
        against += (
            (case["units"] == "few")
            * 0.1
            * may_be_too_few(case)
            * sum(case[option] != next(iter(OPTIONS[option])) for option in ("arms", "shares", "strata", "blocking"))
        )
        return -must_run * against, len(pairs(case) & uncovered), -len(_COSTLY & set(case.values()))

    case = start | fixed
    for option in [name for name in OPTIONS if name not in fixed] * 3:
        case = max([case, *(case | {option: value} for value in OPTIONS[option])], key=merit)
    return case


def name_of(case):
    return "-".join(case.values())
