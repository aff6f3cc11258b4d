"""Every mishap in any order, against a plain model of what the record should hold."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import srsb_jax as srsb

UNITS = 21
MARKET = srsb.populations.marketplace(UNITS, 80)
DAYS = [str(day) for day in MARKET.periods[3:]]
some_unit = st.integers(0, UNITS - 1)


def begun(machine):
    return machine.drawn


class BadWeek(RuleBasedStateMachine):
    @initialize(hold=st.sampled_from([1, 1, 2]))
    def start(self, hold):
        self.folder, design = tempfile.TemporaryDirectory(), srsb.Design(blocked=True, hold=hold)
        path = Path(self.folder.name) / "test.srsb"
        self.experiment = srsb.Experiment.start(path, MARKET.window(0, 3), periods=4, design=design, seed=1)
        self.length, self.drawn, self.sent, self.retired = 4, [], [], set()
        self.sales = np.full((len(DAYS), UNITS), np.nan)

    def teardown(self):
        if hasattr(self, "folder"):
            self.folder.cleanup()

    def table(self, values, **more):
        return pd.DataFrame({"geo": MARKET.units, "date": DAYS[len(self.drawn) - 1], "sales": values, **more})

    @precondition(lambda self: len(self.drawn) < self.length)
    @rule(runs=st.sampled_from([True, True, True, False]))
    def next_period(self, runs):
        if runs:
            self.drawn.append(self.experiment.assign(DAYS[len(self.drawn)], without_missing=True).treatment)
        else:
            self.experiment.skip()
            self.drawn.append(None)

    @precondition(begun)
    @rule(silent=st.sets(some_unit, max_size=2), growth=st.sampled_from([1, 1.1]), complied=st.booleans())
    def observe(self, silent, growth, complied):
        period, kept = len(self.drawn) - 1, [unit for unit in range(UNITS) if unit not in silent]
        values, arms = growth * MARKET.outcomes[:, 3 + period], self.drawn[-1]
        table = self.table(values, treatment=0 if arms is None or not complied else arms)
        self.experiment.observe(table.loc[kept], revise=True)
        self.sales[period, kept] = values[kept]

    @precondition(begun)
    @rule(final=st.booleans())
    def part(self, final):
        values = np.arange(UNITS) + 1.0 + len(self.sent)
        self.sent.append((self.table(values), {"final" if final else "part": True}))
        self.experiment.observe(self.sent[-1][0], **self.sent[-1][1])
        self.sales[len(self.drawn) - 1] = np.nan_to_num(self.sales[len(self.drawn) - 1]) + values

    @precondition(lambda self: self.sent)
    @rule(data=st.data())
    def send_a_part_again(self, data):
        table, how = self.sent[data.draw(st.integers(0, len(self.sent) - 1))]
        assert self.experiment.observe(table, **how).added == 0

    @precondition(lambda self: self.drawn and np.isnan(self.sales[len(self.drawn) - 1]).all())
    @rule()
    def cut_short(self):
        with pytest.raises(srsb.InputError, match="cut short"):
            self.experiment.observe(self.table(5.0)[:2], missing="zero")

    @precondition(begun)
    @rule(data=st.data())
    def did_not_run_after_all(self, data):
        period = data.draw(st.integers(0, len(self.drawn) - 1))
        self.experiment.skip(DAYS[period])
        self.drawn[period] = None

    @precondition(begun)
    @rule()
    def stop(self):
        self.length = self.experiment.stop().periods
        assert self.length == len(self.drawn)

    @rule(periods=st.integers(1, 2))
    def extend(self, periods):
        self.experiment.extend(periods)
        self.length += periods

    @precondition(lambda self: len(self.retired) < 2)
    @rule(unit=some_unit)
    def retire(self, unit):
        self.experiment.retire(MARKET.units[unit])
        self.retired.add(unit)

    @invariant()
    def the_record_is_the_model_and_verifies(self):
        status, table = self.experiment.status(), self.experiment.export()[3 * UNITS :]
        assert (status.periods, status.assigned) == (self.length, len(self.drawn))
        assert np.allclose(table.sales, self.sales[: len(self.drawn)].ravel(), equal_nan=True)
        assert table.treatment.tolist() == [
            arm for each in self.drawn for arm in ([0] * UNITS if each is None else each)
        ]
        assert self.experiment.verify().problems == ()


TestBadWeek = pytest.mark.slow(BadWeek.TestCase)
TestBadWeek.settings = settings(max_examples=25, stateful_step_count=25)
