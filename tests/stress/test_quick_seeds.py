"""A few seeds of each suite. `make stress` runs them all."""

import pytest
import stress


@pytest.mark.parametrize("name", stress.SUITES)
def test_quick_seeds_meet_their_tolerance(name):
    outcomes = [stress.judge(name, seed) for seed in stress.suite(name).QUICK]
    assert [str(each) for each in outcomes if each.silent or each.refusal] == []
    assert any(each.miss is not None for each in outcomes)


@pytest.mark.parametrize(("judged", "verdict"), [(0, False), (5, False), (10, True)])
def test_a_suite_that_judges_too_few_cases_fails(judged, verdict):
    def outcomes(_, seeds):
        return [stress.Outcome(seed, "", 0.0, 0.5 if seed < judged else None) for seed in seeds]

    assert stress.passes("ratios", range(10), outcomes) is verdict
