import pytest

from tests.combinations import journey, options

CASES = options.covering(seed=16)  # which takes the fewest cases, of those that were tried


def first_with(*choices):
    running = (case for case in CASES if not options.refusal(case))
    return next(case for case in running if set(choices) <= set(options.name_of(case).split("-")))


# `make test` takes two cases that differ in much, and those that are refused.
QUICK = [
    first_with("blocked", "2arms", "equal", "rejection", "effect", "apart", "usual"),
    first_with("unblocked", "3arms", "ratio", "adjusted"),
    *filter(options.refusal, CASES),
]


def marks_of(seed, case):
    """Compiling is most of a case's time, so only every tenth is compiled as a user's would be."""
    if case in QUICK:
        return []
    if seed % 10 == 9:
        return [pytest.mark.slow, pytest.mark.optimized]
    # With 25 slots, which odd seeds have, the search is too long for code that was not optimized at all.
    searches_long = seed % 2 and (case["arms"], case["shares"], case["sampler"]) == ("2arms", "unequal", "rejection")
    return [pytest.mark.slow, *[pytest.mark.repeated] * searches_long]


def test_every_pair_is_covered_by_a_case_that_runs_unless_none_can():
    assert set().union(*map(options.pairs, CASES)) == options.all_pairs()
    running = [case for case in CASES if not options.refusal(case) and not options.may_be_too_few(case)]
    not_halves = ("arms", "3arms"), ("shares", "unequal"), ("shares", "phased")
    assert options.all_pairs() - set().union(*map(options.pairs, running)) == {
        (other, ("sampler", "swap")) for other in (*not_halves, ("strata", "strata"))
    } | {(("blocking", "blocked"), ("sampler", name)) for name in options.RIVALS} | {
        (other, ("crossovers", name)) for other in not_halves for name in ("ab", "alternating")
    }


@pytest.mark.parametrize(
    ("seed", "case"),
    [pytest.param(seed, case, id=options.name_of(case), marks=marks_of(seed, case)) for seed, case in enumerate(CASES)],
)
def test_a_case_is_refused_at_the_start_or_goes_all_the_way(seed, case, tmp_path):
    assert journey.travel(case, seed, tmp_path) == "ran" or options.refusal(case) or options.may_be_too_few(case)
