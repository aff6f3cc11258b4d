"""The package inside a program that has made JAX strict, or that uses meshes. Each runs in a process of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import srsb_jax as srsb
from tests.helpers import ROOT, python


@pytest.mark.slow
@pytest.mark.parametrize("program", ["strict", "meshes"])
def test_a_user_s_settings_change_no_result(program):
    python(ROOT / "tests" / "programs" / f"{program}.py", JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="4")


def test_a_slip_in_the_user_s_own_function_is_still_caught():
    def step(state, assignment, period, data):
        return state, (data + assignment).sum(0)

    with jax.numpy_rank_promotion("raise"):
        with pytest.raises(ValueError, match="rank_promotion='raise'"):
            srsb.Population.from_model(step, units=8, periods=2, data=np.ones((3, 8)))
        design = srsb.Design(balance=srsb.Lags(transform=lambda past: past.outcomes + jnp.ones(1)))
        with pytest.raises(ValueError, match="rank_promotion='raise'"):
            srsb.kernel(design).init(np.ones((8, 1)))
