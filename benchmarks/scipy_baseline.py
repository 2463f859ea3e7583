"""A plan's objective and gradient in NumPy and SciPy alone, for other solvers to be timed on."""

import sys

import numpy as np
from scipy import sparse

from benchmarks.common import timed


class Baseline:
    """It gets what a careful user would give it: float32, one matrix, only the structures' rows, and the quicker of CSR
    and CSC for each product.
    """

    def __init__(self, result, objectives):
        case = result.case
        rows = np.unique(np.concatenate(list(case.structures.values())))
        matrix = sparse.hstack([case.matrix(beam)[rows].astype(np.float32) for beam in result.beams], format="csr")
        matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
        forms, x, y = (matrix, matrix.tocsc()), *(np.ones(n, dtype=np.float32) for n in matrix.shape[::-1])
        self.forward = min(forms, key=lambda form: min(timed(form.dot, x)[0] for _ in range(3)))
        self.backward = min((form.T for form in forms), key=lambda form: min(timed(form.dot, y)[0] for _ in range(3)))
        self.terms = [(np.searchsorted(rows, case.structures[term.structure]), term) for term in objectives]
        if any(term.type != "penalty" or term.power != 2 or term.exclude for term in objectives):
            sys.exit("The baseline knows only plain quadratic penalties.")

    def objective(self, x):
        dose = self.forward @ x.astype(np.float32)
        value, slopes = 0.0, np.zeros_like(dose)
        for rows, term in self.terms:
            excess = dose[rows] - np.float32(term.dose)
            pull = (term.over * np.maximum(excess, 0) + term.under * np.minimum(excess, 0)) / len(rows)
            value += float((pull * excess).sum(dtype=np.float64))
            slopes[rows] += 2 * pull
        return value, slopes
