"""The paper's Algorithm 2 for Wright-Fisher with γ = 1: a proposed, accepted and bridged path."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import fpgen

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("picture", nargs="?", default="thinned_paths.png")
picture = parser.parse_args().picture

logistic = fpgen.Diffusion("y", "y*(1 - y)*(1 - 2*y)/2", "y*(1 - y)", domain=(0, 1))
process = fpgen.build(fpgen.models.wright_fisher, logistic)(gamma=1.0)

TIMES = np.linspace(0, 0.6, 25)
run = process.thin(0.5, TIMES, rng=4)
kept = run.accepted

figure, (proposed, bridged, right) = plt.subplots(
    1, 3, figsize=(13, 4), sharey=True, layout="constrained"
)
proposed.plot(TIMES, run.proposed, "0.6", lw=1)
proposed.plot(TIMES[kept], run.proposed[kept], "C0o", label="accepted")
proposed.plot(TIMES[~kept], run.proposed[~kept], "C3x", label="rejected")
proposed.set(xlabel="t", ylabel="frequency", ylim=(0, 1), title="One path of the proposal")
proposed.legend(frameon=False)

bridged.plot(TIMES, run.path, "C0", lw=1)
bridged.plot(TIMES[kept], run.path[kept], "C0o", label="accepted")
bridged.plot(TIMES[~kept], run.path[~kept], "C1s", ms=4, label="drawn from the target")
bridged.set(xlabel="t", title="The gaps bridged: not the target's joint law")
bridged.legend(frameon=False)

right.plot(TIMES, process.paths(0.5, TIMES, 12, rng=0).T, lw=1)
right.set(xlabel="t", title="process.paths: the target's joint law")

figure.suptitle("Wright-Fisher, γ = 1, from x = 0.5")
figure.savefig(picture, dpi=130)
