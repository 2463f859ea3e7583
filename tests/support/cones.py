"""Clarabel, an interior-point solver, as the independent judge of convex programs."""

from statistics import NormalDist

import clarabel
import numpy as np
from scipy import sparse

from bixel.workers.tasks.shifted import shifted_beam


def solve(quadratic, linear, matrix, right, cones, tolerance=1e-11, seconds=np.inf):
    """min ½ xᵀPx + qᵀx with b − A x in the cones."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, seconds
    if tolerance:
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    matrices = sparse.csc_matrix(quadratic), sparse.csc_matrix(matrix)
    solution = clarabel.DefaultSolver(matrices[0], linear, matrices[1], right, cones, settings).solve()
    if "Time" in str(solution.status):
        raise TimeoutError
    assert "Solved" in str(solution.status), solution.status
    return np.array(solution.x), solution.obj_val


def least_excess(matrix, right, weights=None, hard=None, tolerance=1e-11):
    """The least ½ Σ weights·r² with A x ≤ b + r and x ≥ 0, where r = 0 on the `hard` rows. Returns x and that value."""
    m, n = matrix.shape
    soft = np.ones(m) if hard is None else 1.0 - hard
    quadratic = sparse.diags_array(np.r_[np.zeros(n), np.ones(m) if weights is None else weights])
    rows = sparse.block_array([[sparse.csr_array(matrix), -sparse.diags_array(soft)], [-sparse.eye_array(n), None]])
    cones = [clarabel.NonnegativeConeT(m + n)]
    x, value = solve(quadratic, np.zeros(n + m), rows, np.r_[right, np.zeros(n)], cones, tolerance)
    return x[:n], value


def chance_program(
    matrices, probabilities, terms, limits, fractions, violation, errors, tolerance=1e-9, seconds=np.inf, squared=False
):
    """Program 2.7 of Ólafsson and Wright as a cone program. Returns x and the optimum.

    A term is (rows, dose, under, over), and is an organ's if it has no `under`. A limit is (rows, min, max).
    With `squared`, the costs have the power 2.
    """
    n, p = matrices[0].shape[1], np.array(probabilities)
    mean = sum(share * matrix for share, matrix in zip(p, matrices, strict=True))
    kappa = NormalDist().inv_cdf(1 - violation) / fractions**0.5
    uncertain = [rows for rows, dose, under, _ in terms if dose and not under] + [rows for rows, *_ in limits]
    voxels = np.unique(np.concatenate(uncertain))
    hinges = [
        (r, dose, sign, w, dose and not under)
        for r, dose, under, over in terms
        if dose or squared
        for sign, w in ((-1, under), (1, over))
        if w
    ]
    # The variables: x, the error's norm q, each uncertain voxel's deviation, and each hinge's excess.
    slacks = sum(len(rows) for rows, *_ in hinges)
    size = n + 1 + len(voxels) + slacks
    unit, first = sparse.eye_array(size, format="csr"), n + 1 + len(voxels)
    cost, lines, right = np.zeros(size), [-unit[:n], -unit[first:]], [np.zeros(n + slacks)]
    for rows, dose, _, over in terms:
        cost[:n] += 0 if dose or squared else over * mean[rows].mean(axis=0)

    def side(rows, sign, robust):
        deviations = kappa * unit[n + 1 + np.searchsorted(voxels, rows)] if robust else 0
        return sign * mean[rows] @ unit[:n] + deviations

    for rows, dose, sign, weight, robust in hinges:
        cost[first : first + len(rows)] = weight / len(rows)
        lines.append(side(rows, sign, robust) - unit[first : first + len(rows)])
        right.append(np.full(len(rows), sign * dose))
        first += len(rows)
    for rows, *bounds in limits:
        for sign, dose in zip((-1, 1), bounds, strict=True):
            if dose is not None:
                lines.append(side(rows, sign, True))
                right.append(np.full(len(rows), sign * dose))
    cones = [clarabel.NonnegativeConeT(sum(map(len, right))), clarabel.SecondOrderConeT(n + 1)]
    lines += [-unit[[n]], -sparse.diags_array(errors) @ unit[:n]]
    parts = [unit[n + 1 : n + 1 + len(voxels)], unit[[n] * len(voxels)]]
    parts += [share**0.5 * (matrix - mean)[voxels] @ unit[:n] for share, matrix in zip(p, matrices, strict=True)]
    by_voxel = np.arange(len(parts) * len(voxels)).reshape(len(parts), -1).T.ravel()
    matrix = sparse.vstack([*lines, -sparse.vstack(parts, "csr")[by_voxel]])
    cones += [clarabel.SecondOrderConeT(len(parts))] * len(voxels)
    right = np.concatenate(right)
    right = np.pad(right, (0, matrix.shape[0] - len(right)))
    x, value = solve(
        sparse.diags_array(2 * squared * cost), cost * (not squared), matrix, right, cones, tolerance, seconds
    )
    return x[:n], value


def chance_program_of(result, job, matrices, **options):
    """The same for a job, with `matrices` for the unshifted case and each scenario."""
    voxels, table = result.case.structures, job["robust"]
    terms = [(voxels[t["structure"]], t["dose"], t.get("under", 0), t.get("over", 0)) for t in job["objective"]]
    limits = [(voxels[t["structure"]], t.get("min"), t.get("max")) for t in job["limit"]]
    targets = np.concatenate([voxels[name] for name in result.summary["prescription"]])
    errors = table.get("dose_error", 0) * matrices[0][targets].max(axis=0).toarray().ravel()
    given = [scenario["probability"] for scenario in table["scenarios"]]
    numbers = table["fractions"], table.get("violation", 0.05), errors
    return chance_program(matrices, [1 - sum(given), *given], terms, limits, *numbers, **options)


def scenario_matrices(result, job):
    """Of a result whose beams were computed."""
    case, shifts = result.case, [tuple(scenario["shift_mm"]) for scenario in job["robust"]["scenarios"]]
    sets = [
        result.beams,
        *([shifted_beam(case.path, case.id, beam, shift) for beam in result.beams] for shift in shifts),
    ]
    return [sparse.hstack([case.matrix(beam) for beam in beams], "csr") for beams in sets]


def scenario_program(matrices, probabilities, terms, maximum):
    """The least expected sum of quadratic terms (rows, dose, under, over); with no `probabilities`, the least worst.

    `maximum` is (rows, dose), for the first matrix alone.
    """
    sides = [(r, dose, sign, w) for r, dose, *weights in terms for sign, w in zip((-1, 1), weights, strict=True) if w]
    weights = np.concatenate([np.full(len(rows), weight / len(rows)) for rows, _, _, weight in sides])
    n, count, m = matrices[0].shape[1], len(matrices), len(weights)
    unit = sparse.eye_array(n + count * m + 1, format="csr")  # x, each scenario's excesses, and the worst's root
    excesses = [unit[n + k * m : n + (k + 1) * m] for k in range(count)]
    hinges = [sparse.vstack([sign * a[rows] for rows, _, sign, _ in sides]) @ unit[:n] for a in matrices]
    bounds = np.concatenate([np.full(len(rows), sign * dose) for rows, dose, sign, _ in sides])
    lines = [-unit, *(hinge - own for hinge, own in zip(hinges, excesses, strict=True))]
    lines.append(matrices[0][maximum[0]] @ unit[:n])
    right = np.r_[np.zeros(unit.shape[0]), np.tile(bounds, count), np.full(len(maximum[0]), maximum[1])]
    cones, diagonal = [clarabel.NonnegativeConeT(len(right))], np.r_[np.zeros(n + count * m), 2.0]
    if probabilities:
        diagonal[n:-1] = 2 * np.outer(probabilities, weights).ravel()
    else:
        lines += [-sparse.vstack([unit[[-1]], sparse.diags_array(weights**0.5) @ own]) for own in excesses]
        cones, right = cones + [clarabel.SecondOrderConeT(m + 1)] * count, np.pad(right, (0, count * (m + 1)))
    return solve(sparse.diags_array(diagonal), 0 * diagonal, sparse.vstack(lines), right, cones, 1e-8)[1]
