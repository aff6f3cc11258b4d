import json

import numpy as np
import pytest

import srsb_jax as srsb


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"acceptance": value}, "acceptance") for value in (0, -0.1, 1.5, np.nan, "0.1")),
        ({"acceptance": 0.1, "threshold": 1}, "only one"),
        ({"threshold": 0}, "positive"),
        ({"acceptance": 1e-12}, "swap"),
        ({"max_draws": 0}, "max_draws"),
        ({"sampler": "gibbs"}, "rejection, swap"),
        ({"balance": 3}, "Lags"),
        ({"blocked": "no"}, "blocked"),
        ({"distance": [[1, 2], [0, 1]]}, "symmetric"),
        ({"distance": [[1, 0], [0, -1]]}, "eigenvalue"),
    ],
)
def test_bad_designs_are_refused(options, message):
    with pytest.raises(srsb.InputError, match=message):
        srsb.Design(**options)


def test_named_designs():
    for name in ("complete", "blocked-complete", "srsb", "blocked-srsb"):
        assert srsb.Design.named(name).name == name
    assert srsb.Design.named("srsb") == srsb.Design(acceptance=0.01, balance=srsb.Lags(outcomes=1, covariates=True))
    with pytest.raises(srsb.InputError, match=r"Unknown design 'best'.*blocked-srsb"):
        srsb.Design.named("best")


def test_designs_survive_json():
    design = srsb.Design(
        threshold=2, blocked=True, sampler="swap", distance=np.eye(2), balance=srsb.Lags(outcomes="all", delay=2)
    )
    assert srsb.Design.from_dict(json.loads(json.dumps(design.to_dict()))) == design
    with pytest.raises(srsb.InputError, match="function"):
        srsb.Design.from_dict(srsb.Design(balance=abs).to_dict())
