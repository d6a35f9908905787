"""Every script in examples/ runs, and draws a picture."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

plt = pytest.importorskip("matplotlib.pyplot")

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_example_draws_its_picture(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    axes = plt.gcf().axes
    plt.close("all")
    (picture,) = tmp_path.glob("*.png")
    assert plt.imread(picture).std() > 0.05
    lines = [line.get_ydata() for ax in axes for line in ax.lines if len(line.get_ydata()) > 1]
    assert lines
    assert all(np.isfinite(np.asarray(line, dtype=float)).any() for line in lines)
