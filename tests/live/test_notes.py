"""What a running experiment says agrees with what it does."""

import re

import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb

GEOS = list("abcdefgh")


def sales(times, factor=1.0):
    """With a daily cycle in which the night has a tenth of the noon's sales."""
    times = pd.DatetimeIndex(times)
    noise = np.random.default_rng(times[0].hour).uniform(0.9, 1.1, (len(GEOS), len(times)))
    values = factor * noise * (55 - 45 * np.cos(times.hour.to_numpy() * np.pi / 12))
    index = pd.MultiIndex.from_product([GEOS, times], names=["geo", "time"])
    return pd.DataFrame({"sales": values.ravel()}, index).reset_index()


def start(tmp_path, zone=None, **options):
    history = sales(pd.date_range("2025-03-01 12:00", periods=96, freq="h", tz=zone))
    return srsb.Experiment.start(tmp_path / "e", history, periods=8, design="complete", **options)


@pytest.mark.parametrize("unobserved", [0, 1, 3])
def test_a_retired_unit_is_left_out_from_the_period_that_the_note_names(tmp_path, unobserved):
    experiment = start(tmp_path)
    for period in range(7):
        if period == 2 + unobserved:
            experiment.retire("a")
        table = sales([experiment.assign().period])
        experiment.observe(table if period < 2 else table[1:])
    named = re.search("left out from (.*?) on", " ".join(experiment.analyze().warnings))[1]
    record = experiment.export().query("geo == 'a'")[-7:]
    assert record.in_estimate.fillna(False).tolist() == (record.time.astype(str) < named).tolist()


@pytest.mark.parametrize("reading", [{}, {"period_length": "1h"}])
def test_an_hour_that_is_not_fully_loaded_gets_a_note_and_can_be_revised(tmp_path, reading):
    experiment = start(tmp_path, **reading)
    noon = experiment.assign().period
    assert re.search(
        "looks partial: it has [23]\\d% .*revise=True", " ".join(experiment.observe(sales([noon], 0.3)).warnings)
    )
    assert experiment.observe(sales([noon]), revise=True).revised == len(GEOS)
    for _ in range(7):  # the evening's sales fall by half, as they do every day
        assert "partial" not in " ".join(experiment.observe(sales([experiment.assign().period])).warnings)


@pytest.mark.parametrize("zone", [None, "UTC"])
@pytest.mark.parametrize("suffix", ["", "+00:00", "Z"])
def test_a_period_in_utc_may_be_named_with_or_without_its_offset(tmp_path, zone, suffix):
    experiment = start(tmp_path, zone)
    assert experiment.assign(f"2025-03-05T12:00:00{suffix}").period.startswith("2025-03-05 12:00")


def test_a_plain_time_is_not_taken_for_utc_on_a_calendar_with_another_offset(tmp_path):
    experiment = start(tmp_path, "Etc/GMT-2")
    assert experiment.assign("2025-03-05 12:00").period == "2025-03-05 12:00:00+02:00"
    with pytest.raises(srsb.InputError, match="no period"):
        experiment.assign("2025-03-05 19:00+00:00")


def test_a_given_seed_comes_with_its_risk(tmp_path, recwarn):
    start(tmp_path)
    assert not [warning for warning in recwarn if "seed" in str(warning.message)]
    (tmp_path / "other").mkdir()
    with pytest.warns(srsb.SrsbWarning, match="same seed can get the same assignments"):
        start(tmp_path / "other", seed=0)
