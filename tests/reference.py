"""Algorithm 1 transcribed from the paper's pseudo-code, in plain NumPy and SciPy.

Each period costs an eigendecomposition, 2(N+1) L-BFGS-B solves and one linear program. It shares no
code with `nrm`. The tests compare against it, and the benchmark takes it as its baseline.
"""

import numpy as np
from scipy.optimize import brentq, linprog, minimize


class Transcription:
    """For the max-min regularizer. With `bounds` = (d̄, L_B) it has the printed constants, and
    otherwise the calibrated ones of docs/method.md."""

    def __init__(self, problem, dual="eg", bounds=None):
        self.A, self.gamma, self.lam = problem.consumption, problem.gamma, problem.phi.lam
        self.low, self.high = problem.prices.low, problem.prices.high
        self.M, self.N = self.A.shape
        self.dual, self.printed = dual, bounds is not None
        if self.printed:
            self.use_printed(problem.horizon, *bounds)
        else:
            self.use_calibrated(problem.horizon)
        self.Lambda = self.ridge * np.eye(self.N + 1)
        self.moment, self.squares, self.t = np.zeros((self.N, self.N + 1)), np.zeros(self.N), 0
        self.plus, self.minus = np.full((2, self.M), self.C / self.M)
        self.mu = np.zeros(self.M)

    def use_printed(self, T, d_bar, L_B):
        M, N, p_bar, self.norm_A = self.M, self.N, self.high.max(), np.linalg.norm(self.A, np.inf)
        self.centre, self.scale, self.unit, self.ridge = np.zeros(N), np.ones(N), np.ones(M), N + 1
        log = np.log(N * T * (1 + p_bar**2 * T))
        self.kappa = 2 * np.sqrt(2 * d_bar**2 * (N + 1) * log + 2 * (N + 1) * L_B**2)
        self.C = self.lam + (N * p_bar * d_bar + self.lam * self.gamma.min()) / self.gamma.min()
        G = 2 * max(p_bar, 1) * (N + 1) * L_B * self.norm_A + self.gamma.max()
        if self.dual == "eg":
            self.eta = np.sqrt(np.log(2 * M) / (self.C**2 * G**2 / 2 * T))
        else:
            self.eta = self.C / (G * np.sqrt(M * T))

    def use_calibrated(self, T):
        self.centre, self.scale = (self.high + self.low) / 2, (self.high - self.low) / 2
        self.ridge, earns = 0.001, self.high / (self.A.T @ (1 / self.gamma))
        worth = np.array([np.exp(np.log(earns[row > 0]).mean()) for row in self.A])
        self.unit = self.gamma / np.sqrt(worth + self.lam * self.gamma / self.M)
        dearest = np.array([(self.high[row > 0] / row[row > 0]).max() for row in self.A])
        self.C = dearest @ self.unit + self.lam * self.unit.max()
        self.eta = np.sqrt(self.M / T) * (self.M / self.C**2 if self.dual == "eg" else 1)

    def features(self, p):
        return np.append((p - self.centre) / self.scale, 1)

    def propose(self):
        N = self.N
        values, vectors = np.linalg.eigh(self.Lambda)
        self.root = vectors / np.sqrt(values) @ vectors.T
        self.theta = self.moment @ self.root @ self.root
        if self.printed:
            size = N * self.high.max() + np.abs(self.mu).sum() * self.norm_A
            self.beta = 2 * np.sqrt(N + 1) * self.kappa * size
        else:
            residuals = self.squares - (self.theta * self.moment).sum(axis=1)
            variance = (residuals + self.squares.mean() / max(self.t, 1)) / max(self.t - N, 1)
            self.beta = self.high / self.scale @ np.sqrt(variance) or 1.0

        symmetric = (self.theta[:, :N] + self.theta[:, :N].T) / 2
        if np.linalg.eigvalsh(symmetric)[-1] > 0:
            values, vectors = np.linalg.eigh(symmetric)
            excess = vectors * np.maximum(values, 0) @ vectors.T
            mean = self.Lambda[N, :N] / self.Lambda[N, N]
            self.theta = self.theta + np.column_stack([-excess, excess @ mean])

        B = self.theta[:, :N] / np.outer(self.scale, self.scale)
        alpha, cost = self.theta[:, N] / self.scale - B @ self.centre, self.A.T @ self.mu

        def loss(p, direction):
            demand = alpha + B @ p
            value = (p - cost) @ demand + direction @ self.features(p)
            return -value, -(demand + B.T @ (p - cost) + direction[:N] / self.scale)

        middle, box = (self.low + self.high) / 2, list(zip(self.low, self.high, strict=True))
        candidates = [
            minimize(
                loss,
                middle,
                args=(sign * self.beta * row,),
                jac=True,
                bounds=box,
                method="L-BFGS-B",
            ).x
            for row in self.root
            for sign in (1, -1)
        ]
        return max(candidates, key=self.optimistic_value)

    def demand(self, p):
        return self.theta @ self.features(p) / self.scale

    def optimistic_value(self, p):
        bonus = self.beta * np.abs(self.root @ self.features(p)).max()
        return (p - self.A.T @ self.mu) @ self.demand(p) + bonus

    def observe(self, p, d):
        # Variables (s, z), with z <= every sᵢ. The nudge breaks ties toward a larger s.
        gain = np.append(self.mu + 1e-12, self.lam) * 1e6
        below = np.column_stack([-np.eye(self.M), np.ones(self.M)])
        box = [*zip(-self.gamma, self.gamma, strict=True), (None, None)]
        s = linprog(-gain, below, np.zeros(self.M), bounds=box).x[:-1]
        g = (s - self.A @ self.demand(p)) / self.unit
        if self.dual == "eg":
            plus = self.plus * np.exp(-self.eta * self.C * g)
            minus = self.minus * np.exp(self.eta * self.C * g)
            self.plus, self.minus = self.C * np.array([plus, minus]) / (plus + minus).sum()
            self.mu = (self.plus - self.minus) / self.unit
        else:
            self.mu = project(self.mu * self.unit - self.eta * g, self.C) / self.unit
        self.learn(p, d)

    def learn(self, p, d):
        x, y = self.features(p), d * self.scale
        self.Lambda += np.outer(x, x)
        self.moment += np.outer(y, x)
        self.squares += y**2
        self.t += 1


def project(v, C):
    """The nearest point of the ℓ1 ball of radius C."""
    if np.abs(v).sum() <= C:
        return v
    level = brentq(lambda t: np.maximum(np.abs(v) - t, 0).sum() - C, 0, np.abs(v).max(), xtol=1e-14)
    return np.sign(v) * np.maximum(np.abs(v) - level, 0)
