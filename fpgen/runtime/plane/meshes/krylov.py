"""One long step without splitting, under coefficients that do not change.

    m ← exp(hA) m

ADI cannot take steps much longer than the law's own relaxation time, or than the time in which
correlated noise crosses the elements in a corner. This takes the matrix exponential itself, from a
few solves with one sparse factorisation: shift-and-invert Arnoldi (van den Eshof
and Hochbruck, SIAM J. Sci. Comput. 27, 2006). It has no error of order in h.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import splu

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.plane.meshes.adi import Stepper
from fpgen.runtime.plane.meshes.error_norm import ErrorNorm

_MOST_VECTORS, _BETWEEN_CHECKS = 60, 4
"""A step that has not converged with this many vectors is cut shorter."""
_SHIFT = 0.05
"""The system that is factored is 1 − shift·hA. A smaller shift suits a tighter tolerance."""


def krylov_step(
    stepper: Stepper, error_norm: ErrorNorm, length: float, allowed: float
) -> tuple[Array, Array]:
    """The masses after the step, and an estimate of their error, which may exceed `allowed`."""
    shape = error_norm.masses.shape
    matrix = stepper.matrix(stepper.problem.t0)
    system = sparse.eye_array(matrix.shape[0], format="csc") - _SHIFT * length * matrix
    try:
        factors = splu(
            system, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # singular, which only rounding can make it
        raise AccuracyError(
            f"The law of {stepper.problem.model.name} is so thin that rounding swamps it. Give it "
            "more noise, or follow the drift alone with scipy.integrate.solve_ivp."
        ) from None
    # In this scale the operator of a reversible process is symmetric near its equilibrium.
    scale = np.sqrt(error_norm.scale).ravel()
    basis = np.empty((_MOST_VECTORS + 1, scale.size))
    hessenberg = np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS))
    basis[0] = error_norm.masses.ravel() / scale
    norm = np.linalg.norm(basis[0])
    basis[0] /= norm
    result = previous = error_norm.masses
    for count in range(1, _MOST_VECTORS + 1):
        vector = factors.solve(basis[count - 1] * scale) / scale
        for _ in range(2):
            overlaps = basis[:count] @ vector
            vector -= overlaps @ basis[:count]
            hessenberg[:count, count - 1] += overlaps
        hessenberg[count, count - 1] = np.linalg.norm(vector)
        basis[count] = vector / hessenberg[count, count - 1]
        exhausted = hessenberg[count, count - 1] < 1e-14
        if count % _BETWEEN_CHECKS == 0 or exhausted:
            small = (np.eye(count) - np.linalg.inv(hessenberg[:count, :count])) / _SHIFT
            weights = norm * expm(small)[:, 0]
            previous, result = result, (weights @ basis[:count] * scale).reshape(shape)
            if exhausted:
                return _with_error(error_norm, result, np.zeros(shape))
            judge = (
                ErrorNorm(error_norm.meshes, result, error_norm.effort)
                if np.isfinite(result).all()
                else error_norm
            )
            if count > _BETWEEN_CHECKS and judge.size_of(result - previous) < 0.01 * allowed:
                break
    return _with_error(error_norm, result, 30 * (result - previous))


def _with_error(error_norm: ErrorNorm, result: Array, error: Array) -> tuple[Array, Array]:
    """On very thin elements rounding changes the total mass, which no two iterates would show."""
    return result, np.abs(error) + 100 * abs(result.sum() - error_norm.masses.sum()) * np.abs(
        result
    )
