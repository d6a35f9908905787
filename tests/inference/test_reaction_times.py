import numpy as np
import pytest
import real_series

import fpgen


def test_a_monkeys_decisions_have_the_known_maximum():
    table = real_series.read("roitman_rts.csv").query("monkey == 1 and 0.1 < rt < 1.65")
    solver = fpgen.build(fpgen.Diffusion("x", "v", "1"))

    def loglik(k, b, delay):
        total = 0.0
        for coherence, trials in table.groupby("coh"):
            passage = solver(v=k * coherence).first_passage(0, below=-b, above=b)
            for wall, correct in ("lower", 0), ("upper", 1):
                times = trials.rt[trials.correct == correct] - delay
                total += np.log(0.98 * passage.pdf(times, wall) + 0.005).sum()
        return total

    best = {"k": 10.3079, "b": 0.74602, "delay": 0.30790}
    assert len(table) == 2611
    assert loglik(**best) == pytest.approx(-205.4866, abs=2e-4)
    for name, step in ("k", 0.01), ("b", 5e-4), ("delay", 1e-4):
        assert all(loglik(**best | {name: best[name] + s}) < -205.4866 for s in (-step, step))
