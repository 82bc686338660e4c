"""A family of instances that no policy was designed or tuned on.

The calibration and `Resolving` were first tried on the paper's instances, and then on
`nrm.instances.random`. This generator and its seed were fixed after both, and before any season was
played on it. To keep that true, develop on other instances.
"""

import numpy as np

import nrm

SHAPES = ("linear", "exponential", "logit")
Array = np.ndarray
Noise = nrm.GaussianNoise | nrm.PoissonNoise


def unseen(shape: str, number: int, horizon: int, seed: int) -> tuple[nrm.Problem, nrm.Demand]:
    """Instance `number` with this shape of demand: 2 to 6 products, and 2 to 8 resources."""
    rng = np.random.default_rng([seed, SHAPES.index(shape), number])
    N = int(rng.integers(2, 7))
    M = int(rng.integers(2, 9))
    best = np.exp(rng.uniform(np.log(2), np.log(50), N))  # near the best prices, stock aside
    sold = np.exp(rng.uniform(np.log(4), np.log(60), N))  # and what they sell

    sd = rng.uniform(0.1, 0.3) * sold
    noise = nrm.PoissonNoise() if number % 2 else nrm.GaussianNoise(sd, clip=2 * sd)
    if shape == "linear":
        demand = _linear(rng, best, sold, noise)
    elif shape == "exponential":
        demand = nrm.ExponentialDemand(np.log(sold) + 1, -np.diag(1 / best), noise)
    else:
        demand = _logit(rng, best, sold, noise)

    A = rng.uniform(0.5, 3, (M, N)) * (rng.random((M, N)) < 0.5)
    A[rng.integers(M, size=N), np.arange(N)] += 1  # every product uses something,
    A[np.arange(M), rng.integers(N, size=M)] += 1  # and every resource is used
    use = A @ sold
    stock = horizon * use * rng.uniform(0.65, 1.4, M)
    prices = nrm.PriceRange(best * rng.uniform(0.4, 0.8, N), best * rng.uniform(1.5, 1.9, N))
    lam = rng.uniform(0, 0.5) * (best @ sold) / use.mean()
    return nrm.Problem(A, stock, horizon, prices, nrm.MaxMin(lam)), demand


def _linear(rng: np.random.Generator, best: Array, sold: Array, noise: Noise) -> nrm.Demand:
    """Own elasticities near -1 at `best`, with weak substitutes and complements."""
    N = len(best)
    elasticities = rng.uniform(-0.1, 0.3, (N, N)) / N * (1 - np.eye(N)) - np.eye(N)
    root = np.sqrt(sold / best)
    B = elasticities * np.outer(root, root)
    return nrm.LinearDemand(sold - B @ best, B, noise)


def _logit(rng: np.random.Generator, best: Array, sold: Array, noise: Noise) -> nrm.Demand:
    """Substitutes, of which 20 to 60% of the market buys one at `best`."""
    size = sold.sum() / rng.uniform(0.2, 0.6)
    b = rng.uniform(1.2, 2.2, len(best)) / best
    a = np.log(sold / (size - sold.sum())) + b * best
    return nrm.LogitDemand(a, -np.diag(b), size, noise)
