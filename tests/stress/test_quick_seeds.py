"""A few seeds of each suite. `make stress` runs them all."""

import pytest
import stress


@pytest.mark.parametrize("name", stress.SUITES)
def test_quick_seeds_meet_their_tolerance(name):
    outcomes = [stress.judge(name, seed) for seed in stress.suite(name).QUICK]
    assert [str(each) for each in outcomes if each.silent or each.refusal] == []
    assert any(each.miss is not None for each in outcomes)
