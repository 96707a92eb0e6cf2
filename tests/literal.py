"""The paper's two listings, line by line, in its 1-based numbers and in exact arithmetic."""

from fractions import Fraction


def grid(weights, k):
    """q_0, ..., q_{k+1}, with the sentinel of Section 3."""
    n, total = len(weights), sum(weights)
    shares = [weight / total for weight in weights]
    points = [
        min(q for q in range(1, n + 1) if sum(shares[:q]) >= Fraction(j, k + 1))
        for j in range(1, k + 1)
    ]
    return [0, *points, n + 1]


def algorithm_1(n, k, functions, eta=Fraction(1, 3)):
    """Return each round's queries, 0-based, and the output."""
    weights, output, asked = [Fraction(1, n)] * n, [0] * n, []
    for v in functions:
        q = grid(weights, k)
        y = [0, *(v[point - 1] for point in q[1:-1]), 1]
        asked.append([point - 1 for point in q[1:-1]])
        for i in range(1, n + 1):
            lower = max(y[j] for j in range(k + 2) if q[j] <= i)
            upper = min(y[j] for j in range(k + 2) if q[j] >= i)
            weights[i - 1] *= (1 + eta) ** (upper - lower)
            output[i - 1] += (lower + upper) * Fraction(1, 2 * len(functions))
    return asked, output


def algorithm_2(n, k, eta, functions, draws):
    """The same, given each round's draw m from 1..k. The output is not clipped."""
    weights, output, asked = [Fraction(1, n)] * n, [0] * n, []
    for v, m in zip(functions, draws, strict=True):
        q = grid(weights, k)
        y = [0] * (k + 1) + [1]
        y[m] = k * v[q[m] - 1]
        asked.append([q[m] - 1])
        for i in range(1, n + 1):
            lower = y[max(j for j in range(k + 2) if q[j] <= i)]
            upper = y[min(j for j in range(k + 2) if q[j] >= i)]
            weights[i - 1] *= (1 + eta) ** (upper - lower)
            output[i - 1] += (lower + upper) * Fraction(1, 2 * len(functions))
    return asked, output


def steps(n, samples):
    return [[int(sample <= i) for i in range(n)] for sample in samples]
