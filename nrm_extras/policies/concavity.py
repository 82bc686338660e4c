"""The repair that keeps the planner's program convex."""

import numpy as np

from nrm._support.checks import Array

LEAST_ELASTICITY = 0.05  # in every direction, after a repair


def made_concave(slope: Array, typical: Array, least: float = LEAST_ELASTICITY) -> Array:
    """The nearest slope under which revenue is concave in prices.

    `typical` is the size of each own-price slope at an elasticity of one. In those units, every
    eigenvalue of the slope's symmetric part that lies above -least is lowered to it.
    """
    root = np.sqrt(typical)
    units = root[:, None] * root
    symmetric = (slope + slope.T) / (2 * units)
    # By Gershgorin's theorem, a dominant diagonal needs no repair.
    if (np.abs(symmetric).sum(axis=1) + 2 * symmetric.diagonal()).max() <= -least:
        return slope
    values, vectors = np.linalg.eigh(symmetric)
    excess = np.maximum(values + least, 0)
    return slope - units * ((vectors * excess) @ vectors.T)
