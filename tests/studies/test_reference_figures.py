"""RMSEs from an independent, literal implementation in float64. They vary with the drawn population by about 10%."""

import pytest

import srsb_jax as srsb
from srsb_jax import populations

THREE = ("complete", "srsb", "blocked-srsb")


def errors(population, designs, **options):
    return [srsb.simulate(population, design, replications=1000, **options).rmse for design in designs]


@pytest.mark.slow
@pytest.mark.parametrize(("rho", "expected"), [(0.5, [0.0356, 0.0175]), (1, [0.0562, 0.0175]), (1.5, [0.0794, 0.0178])])
def test_no_carryover(rho, expected):
    assert errors(populations.autoregressive(200, 20, rho=rho), THREE[:2]) == pytest.approx(expected, rel=0.1)


@pytest.mark.slow
def test_carryover():
    found = errors(populations.autoregressive_carryover(200, 40), ["blocked-complete", *THREE])
    assert found == pytest.approx([0.0634, 0.0653, 0.0422, 0.0372], rel=0.1)


@pytest.mark.slow
def test_the_penn_panel_and_its_factor_model(data):
    panel = srsb.penn_panel(data / "PENN.csv")
    assert errors(srsb.Population.from_panel(panel, effect=0.1), THREE) == pytest.approx(
        [0.0316, 0.0044, 0.004], rel=0.1
    )
    assert populations.FactorModel.fit(panel).coefficients == pytest.approx([1.13, -0.23], abs=0.01)
    assert errors(populations.factor(panel, tau=0.5), THREE) == pytest.approx([0.0266, 0.0073, 0.0035], rel=0.15)


@pytest.mark.slow
def test_the_default_interval_is_ten_times_shorter_than_the_paper_s(data):
    population = populations.factor(srsb.penn_panel(data / "PENN.csv"), tau=0.5, carryover=1)
    paper, default = (srsb.simulate(population, "blocked-srsb", variance=kind) for kind in ("prediction", "cosine"))
    assert paper.interval_length == pytest.approx(0.592, rel=0.02)
    assert default.interval_length < paper.interval_length / 10


def test_the_sales_panel_with_and_without_history(data):
    columns = {"unit": "geo", "period": "date", "outcome": "sales"}
    with pytest.raises(srsb.InputError, match="75 gaps"):
        srsb.read_panel(data / "salesandcost.csv", **columns)
    month = srsb.read_panel(data / "salesandcost.csv", **columns, missing="zero").window(1, 29)
    for panel, expected in ((month, 3.7), (srsb.Panel(month.outcomes), 9.4)):
        assert errors(srsb.Population.from_panel(panel), ["srsb"]) == pytest.approx([expected], rel=0.1)
