"""The convex programs that papers solve with CVX, for the benchmarks. The noise is 1."""

import cvxpy as cp
import numpy as np

BISECTIONS = 20
RANDOMIZATIONS = 1000


class LeastPower:
    """The second-order cone program for equal SINR targets. The model is built once, and then reused."""

    def __init__(self, users: int, antennas: int) -> None:
        self._h = cp.Parameter((users, antennas), complex=True)
        self._own = cp.Parameter((users, antennas), complex=True)  # H √(1 + 1/γ)
        w = cp.Variable((antennas, users), complex=True)
        cones = [
            cp.norm(cp.hstack([self._h[k] @ w, np.ones(1)])) <= cp.real(self._own[k] @ w[:, k]) for k in range(users)
        ]
        self._problem = cp.Problem(cp.Minimize(cp.norm(w, "fro")), cones)

    def power(self, h: np.ndarray, sinr: float) -> float:
        self._h.value = h
        self._own.value = h * (1 + 1 / sinr) ** 0.5
        return self._problem.solve(solver=cp.CLARABEL) ** 2

    def max_min_sinr(self, h: np.ndarray, power: float) -> float:
        """Bisect the target, to about a millionth."""
        low = 0.0
        high = power * float((abs(h) ** 2).sum(-1).min())
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            if self.power(h, middle) <= power:
                low = middle
            else:
                high = middle
        return low


def relaxed_rates(direct: np.ndarray, irs_user: np.ndarray, ap_irs: np.ndarray, power: float) -> tuple[float, float]:
    """Return one user's rate by semidefinite relaxation with Gaussian randomization, and the relaxation's bound."""
    paths = np.concatenate([irs_user.T * ap_irs, direct])  # h = zᵀ paths, for z = (c, 1)
    outer = cp.Variable((len(paths), len(paths)), hermitian=True)
    gain = cp.real(cp.trace(paths.conj() @ paths.T @ outer))
    bound = cp.Problem(cp.Maximize(gain), [outer >> 0, cp.diag(outer) == 1]).solve(solver=cp.SCS, eps=1e-6)
    values, vectors = np.linalg.eigh(outer.value)
    draws = np.random.default_rng(0).standard_normal((len(paths), RANDOMIZATIONS, 2)) @ [1, 1j]
    z = np.exp(1j * np.angle(vectors * values.clip(0) ** 0.5 @ draws))
    best = (abs(z.T @ paths) ** 2).sum(-1).max()
    return float(np.log2(1 + power * best)), float(np.log2(1 + power * bound))


def sensing_rate(user: np.ndarray, target: np.ndarray, power: float, least: float) -> float:
    """Return one user's highest rate with at `least` so much on a target. For one user, the relaxation is exact."""
    covariance = cp.Variable((len(user), len(user)), hermitian=True)
    signal, on_target = (cp.real(row @ covariance @ row.conj()) for row in (user, target))
    limits = [covariance >> 0, cp.real(cp.trace(covariance)) <= power, on_target >= least]
    return float(np.log2(1 + cp.Problem(cp.Maximize(signal), limits).solve(solver=cp.CLARABEL)))
