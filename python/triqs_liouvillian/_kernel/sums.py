"""Weighted sums of tables.

BLAS would do these as fast, but its threads go on spinning for a while after each product, on the
cores that the next kernel needs.
"""

import numpy as np

from .blocks import operand
from .threads import compiled, in_threads

_SPAN = 512  # numbers of each table that serve all k before the next are read


def summed(weights: np.ndarray, table: np.ndarray) -> np.ndarray:
    """``sum_h weights[k, h] * table[h]`` for real weights, (n_k, ...), of the table's kind."""
    kind = complex if np.iscomplexobj(table) else float
    out = np.empty((len(weights), *table.shape[1:]), dtype=kind)
    if out.size:
        rows = out.reshape(len(out), -1).view(float)
        flat = operand(table, kind).view(float).reshape(len(table), rows.shape[1])
        factors = operand(weights, float)
        in_threads(lambda ks: _summed(factors[ks], flat, rows[ks]), len(out), 2 * flat.size)
    return out


@compiled
def _summed(weights: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    for start in range(0, out.shape[1], _SPAN):
        for k in range(len(out)):
            total = out[k, start : start + _SPAN]
            for j in range(len(total)):
                total[j] = 0.0
            for h in range(len(table)):
                weight, term = weights[k, h], table[h, start : start + _SPAN]
                for j in range(len(total)):
                    total[j] += weight * term[j]
