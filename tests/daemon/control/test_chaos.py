import pytest

from tests.daemon.control.chaos import PLANTS, run_chaos


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("plant", PLANTS)
def test_no_fault_sequence_makes_an_unsafe_write(plant, seed):
    counts = run_chaos(plant, seed, 3)
    assert counts["control"] > 50 and counts["entries"]
