"""Policy iteration in fractions, for small problems."""

from fractions import Fraction


def solve_linear(A, b):
    """Gaussian elimination, for an A whose pivots are all positive."""
    rows = [[*row, last] for row, last in zip(A, b, strict=True)]
    for i, pivot in enumerate(rows):
        for row in rows:
            if row is not pivot and row[i]:
                factor = row[i] / pivot[i]
                row[:] = [x - factor * y for x, y in zip(row, pivot, strict=True)]
    return [row[-1] / row[i] for i, row in enumerate(rows)]


def policy_iteration(R, P, beta):
    """The values, and the action values with None at infeasible actions."""
    beta, states = Fraction(beta), range(len(R))
    R = [[Fraction(r) if r > -float("inf") else None for r in row] for row in R.tolist()]
    P = [[[beta * Fraction(p) for p in row] for row in rows] for rows in P.tolist()]
    policy = [next(a for a, r in enumerate(row) if r is not None) for row in R]
    while True:
        A = [[(s == j) - p for j, p in enumerate(P[s][policy[s]])] for s in states]
        v = solve_linear(A, [R[s][policy[s]] for s in states])
        q = [
            [
                None if r is None else r + sum(map(Fraction.__mul__, p, v))
                for r, p in zip(*pair, strict=True)
            ]
            for pair in zip(R, P, strict=True)
        ]
        best = [max(x for x in row if x is not None) for row in q]
        if best == v:
            return v, q
        policy = [a if q[s][a] == best[s] else q[s].index(best[s]) for s, a in enumerate(policy)]
