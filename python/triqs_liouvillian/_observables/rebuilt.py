"""The cluster self-energy beside what its own continued fraction gives."""

import numpy as np

from .._expansion.log_chain import as_continua
from .._schemes.expansion import cluster_fraction, continuous_levels
from .._schemes.problem import Problem


def input_and_rebuilt(problem: Problem, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both as (n_sectors, n_w, d, d), at real `w`, for a problem that has been expanded.

    The levels are those that the result interpolates. It keeps only the lattice harmonics of the
    fast modes, so the cluster's own are found again.
    """
    assert problem.tables is not None
    chain = problem.tables.chain
    z = w + 1j * (problem.eta + problem.gaussian_width)
    sigma = problem.unbroadened().cluster_sigma(z)
    if problem.has_poles:
        return sigma, cluster_fraction(chain, problem.discrete().modes(z), z)
    assert problem.expansion is not None
    grids, argument = as_continua(problem.sectors, problem.eta), z - 1j * problem.eta
    dynamic = chain.space.cut(sigma - chain.static[:, None])
    levels = continuous_levels(chain.space, grids, problem.expansion, argument, dynamic)
    return sigma, cluster_fraction(chain, [level.fast for level in levels], argument)
