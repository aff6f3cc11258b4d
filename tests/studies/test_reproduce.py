import json

import numpy as np
import pandas as pd
import pytest

from srsb_jax.studies.claims import judge
from tests.helpers import invoke


@pytest.mark.slow
def test_offline_the_other_studies_run_and_finished_ones_are_kept(tmp_path, monkeypatch):
    monkeypatch.delenv("SRSB_DATA", raising=False)
    words = ["reproduce", "covariate", "penn", "--quick", "--out", tmp_path, "--json"]
    first = invoke(*words)
    assert json.loads(first.stdout)["skipped"] == ["penn"]
    assert "--penn" in first.stderr
    assert (tmp_path / "covariate.png").is_file()
    assert pd.read_csv(tmp_path / "covariate.csv").rho.unique().tolist() == [0.5, 1.5]

    again = invoke(*words)
    assert "covariate: kept" in again.stderr
    assert again.stdout == first.stdout
    assert "covariate: done" in invoke(*words, "--seed", 1).stderr


def test_verdicts_follow_the_results():
    def verdicts(exponent, ratio):
        rows = [
            {"against": against, against: size, "design": design, "rmse": factor * size**exponent, "replications": 500}
            for against in ("units", "periods")
            for size in np.geomspace(10, 1000, 5)
            for design, factor in (("complete", 1), ("srsb", ratio))
        ]
        return judge({"sizes": pd.DataFrame(rows)}).holds.tolist()

    assert verdicts(-0.5, 0.3) == [True, True, True]
    assert verdicts(-0.3, 0.3) == [False, False, True]
    assert verdicts(-0.5, 0.99) == [True, True, False]
