import json

import numpy as np
import pytest

from tests import pins


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("case", pins.CASES)
def test_a_seed_gives_the_recorded_numbers(case):
    """Numbers may differ by the rounding of float32, which depends on the processor."""
    recorded = json.loads(pins.PATH.read_text())[case]
    now = pins.CASES[case]()
    assert list(now) == list(recorded)
    for name, expected in recorded.items():
        if isinstance(expected, str | dict):
            assert now[name] == expected, name
        else:
            np.testing.assert_allclose(now[name], expected, 2e-5, 2e-6 * np.abs(expected).max(), err_msg=name)
