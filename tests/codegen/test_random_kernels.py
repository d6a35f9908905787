"""Emitted kernels against sympy's own evaluation, on seeded random models."""

import random
import subprocess
import sys

import mpmath
import numpy as np
import pytest
import sympy as sp
from kernel_calls import exact_flux_form, flux_form, in_mpmath

import fpgen
from fpgen.runtime.model.bound import BoundModel
from fpgen.runtime.ratio.proposal import ProposalProcess

SEEDS = range(24)
x, t, a, b, s = sp.symbols("x t a b s")

NOISES = [
    (s, (None, None)),
    (s * sp.sqrt(1 + x**2), (None, None)),
    (s * (2 + sp.sin(t)), (None, None)),
    (s * x, (0, None)),
    (s * sp.sqrt(x), (0, None)),
    (s * x**b, (0, None)),
    (s * sp.sqrt(x * (1 - x)), (0, 1)),
    (s * x * (1 - x), (0, 1)),
]
OPERATIONS = [
    lambda u, v: u + v,
    lambda u, v: u - a * v,
    lambda u, v: u * v,
    lambda u, v: u / (1 + v**2),
    lambda u, v: -(u**3) + v,
    lambda u, v: sp.sin(u) * v,
    lambda u, v: sp.tanh(u - v),
    lambda u, v: sp.exp(-(u**2)) - v,
    lambda u, v: sp.log(2 + u**2) ** -b * v,
    lambda u, v: sp.atan(u) + sp.erf(v),
    lambda u, v: sp.Abs(x - a) * u - v,
    lambda u, v: sp.Piecewise((u, x < b), (-v, True)),
]


def random_formula(choose, depth):
    if depth == 0:
        return choose([x, x, x, 1 - x, a * x, b, t, sp.Rational(2, 7)])
    return choose(OPERATIONS)(random_formula(choose, depth - 1), random_formula(choose, depth - 1))


def random_case(seed):
    chooser = random.Random(seed)
    noise, domain = NOISES[seed % len(NOISES)]
    target = fpgen.Diffusion(x, random_formula(chooser.choice, 2) + x, noise, domain=domain)
    proposal = chooser.choice([None, fpgen.Diffusion("y", "c - y", "2")])
    return target, proposal, {name: chooser.uniform(0.3, 0.9) for name in "abcs"}


@pytest.mark.parametrize("seed", SEEDS)
def test_kernels_equal_the_sympy_coefficients(seed):
    target, proposal, settings = random_case(seed)
    solver = fpgen.build(target, proposal)
    names = solver._kernels.parameters
    values = [settings[name] for name in names]
    states, now = np.random.default_rng(seed).uniform(0.05, 0.95, 6), 0.8

    with mpmath.workdps(400):
        drift, noise = (
            lambda state, f=f: f(state, mpmath.mpf(now), *map(mpmath.mpf, values))
            for f in [
                in_mpmath(each, "x", "t", *names) for each in (target.drift, target.diffusion)
            ]
        )
        want = [exact_flux_form(drift, noise, mpmath.mpf(state)) for state in states]
    got = flux_form(solver._kernels, states, values, now).T
    np.testing.assert_allclose(got, want, rtol=1e-10, atol=1e-12)

    pde = fpgen.derive(target, proposal)
    # Not a real Process, which would refuse the models that explode.
    kernels = solver._kernels
    bound = BoundModel(kernels, np.array(values))
    reference = ProposalProcess(bound, 0.4, 0.0)
    points = reference.to_proposal([states], now)[0][0]
    got = reference.coefficients([points], now, 0.0)
    for row, formula in zip(got, (pde.reaction, pde.advection, pde.diffusion), strict=True):
        function = in_mpmath(formula, pde.state.name, pde.start.name, "t", *names)
        with mpmath.workdps(40):
            want = [
                float(function(*map(mpmath.mpf, (y, reference.y0[0], now, *values))))
                for y in points
            ]
        np.testing.assert_allclose(row, want, rtol=1e-9, atol=1e-11)


def test_their_modules_need_no_formatting_and_no_fixes(tmp_path):
    pytest.importorskip("ruff")
    for seed in SEEDS:
        target, proposal, _ = random_case(seed)
        source = fpgen.build(target, proposal)._kernels.source
        (tmp_path / f"model_{seed}.py").write_text(source, encoding="utf-8")
    rules = ["--select", "B,C4,E,F,SIM,UP,W"]
    for command in (["check", *rules], ["format", "--diff"]):
        ruff = [sys.executable, "-m", "ruff", *command, "--no-cache", "--line-length", "100"]
        result = subprocess.run([*ruff, tmp_path], capture_output=True, text=True)
        assert result.returncode == 0, result.stdout
