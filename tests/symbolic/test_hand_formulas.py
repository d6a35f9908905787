"""Derived PDEs against formulas typed by hand, and `verify` against slips in them."""

import math

import pytest
import sympy as sp

from fpgen import Diffusion, InputError, Mismatch, ModelError, derive, models

x, x0, y, y0, z, z0, t = sp.symbols("x x_0 y y_0 z z_0 t")
beta, gamma, sigma, h = sp.symbols("beta gamma sigma h")
sin, cos, tan, sec = sp.sin, sp.cos, sp.tan, sp.sec

LOGISTIC = Diffusion(y, y * (1 - y) * (1 - 2 * y) / 2, y * (1 - y), domain=(0, 1))
BROWNIAN = Diffusion(x, 0, sigma)


def logit(u):
    return sp.log(u / (1 - u))


def eqn_4(sign):
    b = logit(y)
    return y * (1 - y) * (1 - 2 * y + sign * tan(b) + gamma * cos(b)) / 2


def eqn_5(sign):
    """The Wright-Fisher PDE: corrected for sign=1, and as printed for sign=-1."""
    b, b0 = logit(y), logit(y0)
    pull = gamma * cos(b) + sign * tan(b)
    return {
        "reaction": (gamma * sin(b) - sign * sec(b) ** 2 + (b - b0) * pull / t) / 2,
        "advection": y * (1 - y) * (1 - 2 * y + 2 * (b0 - b) / t - pull) / 2,
        "diffusion": (y * (1 - y)) ** 2 / 2,
    }


def test_theorem_with_undefined_functions():
    s1, s2, variance = (sp.Function(name)(x) for name in ("S1", "S2", "v"))
    p1 = sp.Function("P")(x, t)
    noise = sp.sqrt(variance)
    pde = derive(Diffusion(x, s2, noise), Diffusion(x, s1, noise, density=p1))
    score = sp.log(p1).diff(x)
    reaction = (s1 - s2).diff(x) + (s1 - s2) * score
    assert sp.expand(pde.reaction - reaction) == 0
    assert sp.expand(pde.advection - (variance * score + variance.diff(x) - s2)) == 0
    assert pde.diffusion == variance / 2
    with pytest.raises(Mismatch):
        pde.verify(advection=variance * score + variance.diff(x) / 2 - s2)


def test_undefined_noise_in_its_own_coordinate():
    drift, noise = sp.Function("b")(x), sp.Function("s")(x)
    unit_drift = drift / noise - noise.diff(x) / 2
    reaction = -noise * unit_drift.diff(x) + unit_drift * (z - z0) / t
    pde = derive(Diffusion(x, drift, noise))
    pde.verify(reaction=reaction)
    with pytest.raises(Mismatch):
        pde.verify(reaction=reaction + noise / 10**7)


def test_ou_against_brownian_motion():
    pde = derive(models.ornstein_uhlenbeck, BROWNIAN)
    assert (pde.state, pde.start, pde.mapping) == (x, x0, x)
    assert sp.expand(pde.reaction - beta * (1 - x * (x - x0) / (sigma**2 * t))) == 0
    assert sp.expand(pde.advection - (beta * x - (x - x0) / t)) == 0
    assert pde.diffusion == sigma**2 / 2


def test_residual_of_the_exact_ratio():
    def normal(mean, variance):
        return sp.exp(-((x - mean) ** 2) / (2 * variance)) / sp.sqrt(variance)

    ou = normal(x0 * sp.exp(-beta * t), sigma**2 * (1 - sp.exp(-2 * beta * t)) / (2 * beta))
    brownian = normal(x0, sigma**2 * t)
    assert derive(models.ornstein_uhlenbeck, BROWNIAN).residual(ou / brownian) == 0
    assert derive(BROWNIAN, models.ornstein_uhlenbeck).residual(brownian / ou) == 0
    pde = derive(models.ornstein_uhlenbeck, BROWNIAN)
    assert sp.expand(pde.residual("1") + beta * (1 - x * (x - x0) / (sigma**2 * t))) == 0


def test_logistic_density_and_the_papers_map():
    pde = derive(models.wright_fisher, LOGISTIC)
    assert pde.mapping == 1 / (1 + sp.exp(-sp.asin(2 * x - 1)))
    density = sp.exp(-((logit(y) - logit(y0)) ** 2) / (2 * t)) / sp.sqrt(2 * sp.pi * t) / (y - y**2)
    pde.verify(score=density.diff(y) / density)
    declared = Diffusion(y, LOGISTIC.drift, LOGISTIC.diffusion, domain=(0, 1), density=density)
    derive(models.wright_fisher, declared).verify(**eqn_5(1))


def test_wright_fisher_needs_the_corrected_sign():
    pde = derive(models.wright_fisher, LOGISTIC)
    pde.verify(**eqn_5(1))
    for name in ("reaction", "advection"):
        with pytest.raises(Mismatch, match=f"^{name}"):
            pde.verify(**{name: eqn_5(-1)[name]})


def test_the_printed_formulas_belong_to_a_process_with_mutation():
    drift = gamma * x * (1 - x) + (1 - 2 * x) / 2
    mutating = Diffusion(x, drift, sp.sqrt(x * (1 - x)), domain=(0, 1))
    derive(mutating, LOGISTIC).verify(**eqn_5(-1))

    def as_mapped(sign):
        ends = [1 / (1 + sp.exp(side * sp.pi / 2)) for side in (1, -1)]
        pde = derive(Diffusion(y, eqn_4(sign), y * (1 - y), domain=ends), LOGISTIC)
        return {"reaction": pde.reaction, "advection": pde.advection}

    derive(mutating, LOGISTIC).verify(**as_mapped(-1))
    derive(models.wright_fisher, LOGISTIC).verify(**as_mapped(1))
    with pytest.raises(Mismatch):
        derive(models.wright_fisher, LOGISTIC).verify(**as_mapped(-1))


def test_unit_diffusion_form_is_short():
    for pde in (derive(models.wright_fisher), derive(models.wright_fisher, LOGISTIC)):
        unit = pde.to_unit_diffusion()
        assert (unit.state, unit.start, unit.mapping) == (z, z0, sp.asin(2 * x - 1))
        assert unit.advection == (z0 - z) / t - gamma * cos(z) / 2 - tan(z) / 2
        assert unit.diffusion == sp.Rational(1, 2)


def test_bessel_proposal_by_its_density():
    nu = sp.Symbol("nu")
    bessel = sp.besseli(nu, x * x0 / t)
    density = x / t * (x / x0) ** nu * sp.exp(-(x**2 + x0**2) / (2 * t)) * bessel
    push = (2 * nu + 1) / (2 * x)
    pde = derive(
        Diffusion(x, push - beta * x, 1, domain=(0, None)),
        Diffusion(x, push, 1, domain=(0, None), density=density),
    )
    score = (2 * nu + 1) / x - x / t + x0 / t * sp.besseli(nu + 1, x * x0 / t) / bessel
    pde.verify(score=score, reaction=beta + beta * x * score, advection=score - push + beta * x)


def test_cir_proposal_under_another_noise():
    # dy = 3 dt + 2√y dW is the square of a three-dimensional Bessel process.
    waves = "(exp(-(√y - √y_0)^2/(2*t)) - exp(-(√y + √y_0)^2/(2*t)))"
    squared = Diffusion("y", 3, "2*√y", domain=(0, None), density=f"{waves}/√(8*pi*t*y_0)")
    pde = derive(models.cir, squared)
    assert pde.mapping == 4 * x / sigma**2
    score = "(√y_0*coth(√(y*y_0)/t)/√y - 1)/(2*t)"
    pde.verify(score=score, advection=f"4*y*{score} + 4 - kappa*(4*theta/sigma^2 - y)")
    pde.to_unit_diffusion().verify(score="1/z - z/t + z_0/t*coth(z*z_0/t)")


@pytest.mark.parametrize(
    ("density", "cause"),
    [
        ("exp(-(x - x_0)^2/t)/sqrt(pi*t)", "Fokker-Planck"),
        ("exp(-(x - x_0)^2/(2*t))/sqrt(t)", "unit mass"),
        ("exp(-(x - x_0 - 1)^2/(2*t))/sqrt(2*pi*t)", "unit mass"),
        ("exp(-(x - x0)^2/(2*t))/sqrt(2*pi*t)", "does not depend on x_0"),
    ],
)
def test_a_wrong_density_is_refused(density, cause):
    with pytest.raises(ModelError, match=cause):
        derive(models.double_well, Diffusion(x, 0, 1, density=density))


@pytest.mark.parametrize("slip", [1e-7, 1e-7 * x, x**2 / 10**15, sp.Heaviside(t - 500) / 10**7])
def test_small_slips_fail(slip):
    with pytest.raises(Mismatch):
        derive(models.ornstein_uhlenbeck, BROWNIAN).verify(advection=beta * x + (x0 - x) / t + slip)


@pytest.mark.parametrize(
    "slip", ["abs(beta)*x", "beta*abs(x)", "beta*min(x, 1e6)", "beta*sqrt(x)*sqrt(abs(x))"]
)
def test_slips_in_part_of_the_range_fail(slip):
    with pytest.raises(Mismatch):
        derive(models.ornstein_uhlenbeck, BROWNIAN).verify(advection=f"{slip} + (x_0 - x)/t")


@pytest.mark.parametrize(
    "slip",
    [
        "max(b - 1000, 0)",
        "max(x_0 - 1000, 0)",
        "Heaviside(abs(x) - 1e5)",
        "Heaviside(1e-8 - x^2)",
        "Piecewise((1, (5 < t < 6) & (x > 7000)), (0, True))",
    ],
)
def test_slips_in_a_far_corner_fail(slip):
    pde = derive(Diffusion("x", "-b*x", 1), Diffusion("x", 0, 1))
    pde.verify(advection="b*x - (x - x_0)/t")
    with pytest.raises(Mismatch):
        pde.verify(advection=f"b*x - (x - x_0)/t + {slip}")


def test_identities_that_are_hard_to_see_pass():
    pde = derive(models.wright_fisher)
    zero = 4 * sp.atan(sp.Rational(1, 5)) - sp.atan(sp.Rational(1, 239)) - sp.pi / 4
    pde.verify(score=(z0 - sp.asin(sin(z))) / t + 10**20 * zero)
    pde.verify(advection="(z_0 - z)/t - gamma*√(x*(1-x)) - (2*x - 1)/(4*√(x*(1-x)))")
    pde.verify(diffusion=math.pi / (2 * sp.pi))


def test_mismatch_names_the_coefficient_the_difference_and_a_point():
    with pytest.raises(AssertionError) as caught:
        derive(models.ornstein_uhlenbeck, BROWNIAN).verify(advection="(x0 - x)/t", diffusion=0.5)
    message = str(caught.value)
    assert "advection does not match" in message
    assert "given - derived  1/2 - sigma**2/2" in message
    assert "At x=" in message
    assert "no symbol x0" in message


def test_bad_calls_of_verify():
    pde = derive(models.gbm)
    with pytest.raises(InputError, match="nothing to check"):
        pde.verify()
    with pytest.raises(InputError, match=r"Write the \*"):
        pde.verify(reaction="2z")


x1, x2, y1, y2 = sp.symbols("x1 x2 y1 y2")
TWO_LOCUS = Diffusion(
    [x1, x2],
    [h * x1 * (1 - x1) * x2, h * x2 * (1 - x2) * x1],
    sp.diag(sp.sqrt(x1 * (1 - x1)), sp.sqrt(x2 * (1 - x2))),
    domain=[(0, 1), (0, 1)],
)
PLANE_LOGISTIC = Diffusion(["u", "v"], [0, 0], sp.eye(2)).transform(
    [y1, y2], ["1/(1 + exp(-u))", "1/(1 + exp(-v))"]
)


def eqn_45(b, b0, sign):
    """The two-locus PDE at unit diffusion: corrected for sign=1, and as printed for sign=-1."""
    pulls = [h / 2 * (1 + sin(b[1 - i])) * cos(b[i]) + sign * tan(b[i]) for i in (0, 1)]
    epsilon = (
        -sign * (sec(b[0]) ** 2 + sec(b[1]) ** 2)
        + h / 2 * (sin(b[0]) + sin(b[1]) + 2 * sin(b[0]) * sin(b[1]))
        + sum((b[i] - b0[i]) / t * pulls[i] for i in (0, 1))
    ) / 4
    advection = [(b0[i] - b[i]) / t - pulls[i] / 2 for i in (0, 1)]
    return {"reaction": 2 * epsilon, "advection": advection, "diffusion": sp.eye(2) / 2}


def eqn_44(ys, starts, sign):
    unit = eqn_45([logit(u) for u in ys], [logit(u) for u in starts], sign)
    pairs = zip(ys, unit["advection"], strict=True)
    return {
        "reaction": unit["reaction"],
        "advection": [u * (1 - u) * (1 - 2 * u + 2 * c) / 2 for u, c in pairs],
        "diffusion": sp.diag(*(u**2 * (1 - u) ** 2 / 2 for u in ys)),
    }


def test_two_locus_needs_the_corrected_signs():
    declared = derive(TWO_LOCUS, PLANE_LOGISTIC)
    cases = [
        (declared, eqn_44),
        (declared.to_unit_diffusion(), eqn_45),
        (derive(TWO_LOCUS), eqn_45),
    ]
    for pde, equation in cases:
        pde.verify(**equation(pde.state, pde.start, 1))
        with pytest.raises(Mismatch, match=r"(?s)reaction.*advection\[0\].*advection\[1\]"):
            pde.verify(**equation(pde.state, pde.start, -1))


def test_correlated_score_has_rho_and_not_twice_rho():
    pde = derive(Diffusion([x1, x2], [-x1, 0], [["a", 0], ["rho*b", "b*sqrt(1 - rho^2)"]]))

    def score(weight):
        return [
            f"(z{i}_0 - z{i} + {weight}*rho*(z{j} - z{j}_0))/(t*(1 - rho^2))"
            for i, j in ((1, 2), (2, 1))
        ]

    pde.verify(score=score(1), diffusion=[[0.5, "rho/2"], ["rho/2", 0.5]])
    pde.verify(advection=["z1 + (z1_0 - z1)/t", "(z2_0 - z2)/t"])
    with pytest.raises(Mismatch):
        pde.verify(score=score(2))
