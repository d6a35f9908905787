"""Two drift-diffusion models of choices and reaction times, fitted by maximum likelihood.

Evidence starts at 0 and drifts at k times the coherence of the stimulus, with unit noise, until it
meets the upper wall (a correct choice) or the lower one. The second model lets the evidence leak
and the walls collapse. In both, 2% of the trials are lapses, spread evenly over two seconds.

The file has the columns rt, coh and correct, as Roitman and Shadlen's (2002) data do in PyDDM. If
it has a column monkey, the first is taken. With no file, trials are drawn from the second model.

Run: python examples/reaction_times.py [trials.csv [picture.png]]
"""

import sys
import time

import matplotlib.pyplot as plt
import numpy as np

import fpgen

LAPSES, LONGEST, TOL = 0.02, 2.0, 1e-5
WALLS = "lower", "upper"

plain = fpgen.build(fpgen.Diffusion("x", "v", "1", domain=("-b", "b"), boundary="absorbing"))
closing = "-b*exp(-urgency*t)", "b*exp(-urgency*t)"
leaky = fpgen.build(fpgen.Diffusion("x", "v - leak*x", "1", domain=closing, boundary="absorbing"))


def decision(solver, coherence, k, **others):
    return solver(v=k * coherence, **others).first_passage(0, until=LONGEST, tol=TOL)


def density(passage, rt, wall, delay):
    return (1 - LAPSES) * passage.pdf(rt - delay, wall) + LAPSES / (2 * LONGEST)


def read_trials(path):
    """For each coherence, the times of the wrong choices and of the correct ones."""
    rows = np.genfromtxt(path, delimiter=",", names=True)
    if "monkey" in rows.dtype.names:
        rows = rows[rows["monkey"] == rows["monkey"].min()]
    rows = rows[(rows["rt"] > 0.1) & (rows["rt"] < 1.65)]
    return {
        coherence: [rows["rt"][(rows["coh"] == coherence) & (rows["correct"] == k)] for k in (0, 1)]
        for coherence in np.unique(rows["coh"])
    }


def simulated_trials():
    passage = decision(leaky, 0.1, k=10, b=1.5, leak=1.0, urgency=1.5)
    times, walls = passage.sample(3000, rng=0)
    return {0.1: [0.2 + times[walls == sign] for sign in (-1, 1)]}


def fit(solver, start):
    def loglik(delay, **parameters):
        total = 0.0
        for coherence, times in trials.items():
            passage = decision(solver, coherence, **parameters)
            for wall, rt in zip(WALLS, times, strict=True):
                total += np.log(density(passage, rt, wall, delay)).sum()
        return total

    limits = {"k": (0, 30), "b": (0.2, 6), "delay": (0, 0.5), "leak": (-10, 10), "urgency": (0, 8)}
    begun = time.process_time()
    result = fpgen.maximize(loglik, start, bounds={name: limits[name] for name in start})
    print(f"{result}\n{time.process_time() - begun:.1f} s\n")
    return result


trials = read_trials(sys.argv[1]) if len(sys.argv) > 1 else simulated_trials()
fits = {
    "fixed walls": (plain, fit(plain, {"k": 8, "b": 0.8, "delay": 0.3})),
    "leak, collapsing walls": (
        leaky,
        fit(leaky, {"k": 8, "b": 1.5, "delay": 0.2, "leak": 0.5, "urgency": 1}),
    ),
}

figure, axes = plt.subplots(
    1, len(trials), figsize=(2.4 * len(trials) + 3, 4), sharey=True, layout="constrained"
)
bins, grid = np.linspace(0, 1.6, 41), np.linspace(0, 1.6, 400)
for ax, (coherence, times) in zip(np.atleast_1d(axes), trials.items(), strict=True):
    per_trial = 1 / (sum(map(len, times)) * bins[1])
    for sign, rt in zip((-1, 1), times, strict=True):
        ax.stairs(sign * per_trial * np.histogram(rt, bins)[0], bins, fill=True, color="0.85")
    for colour, (name, (solver, result)) in zip(("C0", "C3"), fits.items(), strict=True):
        parameters = dict(result.params)
        delay = parameters.pop("delay")
        passage = decision(solver, coherence, **parameters)
        ax.plot(grid, density(passage, grid, "upper", delay), colour, label=name)
        ax.plot(grid, -density(passage, grid, "lower", delay), colour)
    ax.set(xlabel="reaction time (s)", title=f"coherence {coherence:g}")
figure.axes[0].set(ylabel="density: errors below, correct above")
figure.axes[0].legend(frameon=False)

figure.savefig(sys.argv[2] if len(sys.argv) > 2 else "reaction_times.png", dpi=130)
