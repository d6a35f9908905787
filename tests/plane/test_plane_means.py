import numpy as np
import pytest
from plane_models import cir_law, linear, square_roots
from scipy import stats

import fpgen
from fpgen.generated.two_locus_wright_fisher import solver as two_loci


@pytest.mark.parametrize("method", ["auto", "ratio"])
def test_kinks_jumps_and_tilts_under_a_normal_law(method):
    process, known = linear([[-1, 1], [-1, -1]], rho=0.0)
    law, normal = process.transition([1, 0], 0.5, method=method), known([1, 0], 0.5)
    for weights in [1, 0], [1, -1]:
        along = stats.norm(normal.mean @ weights, np.sqrt(weights @ normal.cov @ weights))
        z = (1.2 - along.mean()) / along.std()
        excess = along.std() * (stats.norm.pdf(z) - z * stats.norm.sf(z))
        for f, mean in [
            (lambda u: u > 1.2, along.sf(1.2)),
            (lambda u: np.maximum(u - 1.2, 0), excess),
            (lambda u: np.exp(3 * u), np.exp(3 * along.mean() + 4.5 * along.var())),
        ]:
            assert law.expect(lambda x: f(x @ weights)) == pytest.approx(mean, rel=1e-3)  # noqa: B023
    assert law.std() == pytest.approx(np.sqrt(np.diag(normal.cov)), rel=1e-3)


def test_mass_piled_against_two_walls():
    law = square_roots()(k=1, a=0.1, b=0.3, pull=0, s=1).transition([0.2, 0.4], 0.5)
    first, second = cir_law(1, 0.1, 1, 0.2, 0.5), cir_law(1, 0.3, 1, 0.4, 0.5)
    corner = law.expect(lambda x: (x[..., 0] < 1e-3) & (x[..., 1] < 0.3))
    assert corner == pytest.approx(first.cdf(1e-3) * second.cdf(0.3), rel=1e-3)


def test_edges_and_corners_count():
    """Without selection each frequency keeps its mean, and its heterozygosity falls like e^-t."""
    law = two_loci(h=0.0).transition([0.3, 0.6], 1)
    found = law.expect(lambda x: x[..., 0] * x[..., 1] * (1 - x[..., 1]))
    assert found == pytest.approx(0.3 * 0.24 / np.e, rel=1e-3)
    assert law.expect(lambda x: (x == 0).all(axis=-1)) == pytest.approx(law.regions[0, 0], rel=1e-6)
    with pytest.raises(fpgen.InputError, match="one real number for each state"):
        law.expect(lambda x: x)
