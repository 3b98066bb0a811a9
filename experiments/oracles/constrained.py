"""Oracles with a constraint. Each has its `root`, and the error of an efficient estimate."""

import scipy.stats
import torch

import faithful_sa as fsa

_SIMULATED = 4000  # estimates, from which the efficient error is known to about 1%


def on_box(w):
    return w.clamp(0, 1)


def on_ball(w):
    return w / w.norm(dim=1, keepdim=True).clamp(min=1)


def on_simplex(w):
    """Subtract the one amount that leaves positive parts with a sum of 1."""
    ordered = w.sort(1, descending=True).values
    shifts = (ordered.cumsum(1) - 1) / torch.arange(1, w.shape[1] + 1)
    return (w - shifts.amax(1, keepdim=True)).clamp(min=0)


class ConstrainedRegression(fsa.Oracle):
    """Least squares over a convex set, with unit errors and regressors that follow an AR(1).

    The problem is built backward from its `root`, and from the mean `residual` there. That must
    point out of the set, and is 0 for a constraint that only just binds, or does not bind at all.
    """

    def __init__(self, project, root, residual, correlation=0.5, units=1.0, slope=1.0):
        root, residual = (torch.tensor(x, dtype=torch.float64) for x in (root, residual))
        super().__init__(start=torch.zeros_like(root))
        lags = torch.arange(len(root))
        self._hessian = torch.tensor(correlation).double() ** (lags[:, None] - lags).abs()
        self._factor = torch.linalg.cholesky(self._hessian)
        self._free_root = root + torch.linalg.solve(self._hessian, residual)
        self._project, self._units, self._slope = project, units, slope
        self.root = units * root

    def draw(self, rng, replicas):
        x = torch.from_numpy(rng.normal(size=(replicas, len(self.root)))) @ self._factor.T
        return x, x @ self._free_root + torch.from_numpy(rng.normal(size=replicas))

    def apply(self, sample, w):
        x, y = sample
        return w + self._slope * x * (y - (x * w / self._units).sum(1))[:, None]

    def project(self, w):
        return self._units * self._project(w / self._units)

    def efficient_error(self, draws):
        """Simulate the constrained minimum, under the normal limit of the mean residual's noise.

        Where a constraint only just binds, the estimate's own limit is not normal.
        """
        root, H = self.root / self._units, self._hessian
        gap = self._free_root - root
        covariance = (1 + gap @ H @ gap) * H + torch.outer(H @ gap, H @ gap)
        normals = torch.randn(_SIMULATED, len(root), generator=torch.Generator().manual_seed(0))
        noise = normals.double() @ torch.linalg.cholesky(covariance / draws).T
        rates = torch.linalg.eigvalsh(H)
        condition = (rates[-1] / rates[0]).sqrt().item()
        w = ahead = root.expand_as(noise)
        for _ in range(
            round(20 * condition) + 20
        ):  # Nesterov's method gains e in `condition` steps
            before, w = (
                w,
                self._project(ahead + ((self._free_root - ahead) @ H + noise) / rates[-1]),
            )
            ahead = w + (condition - 1) / (condition + 1) * (w - before)
        return self._units * (w - root).square().mean(0).sqrt()


class NearestCovariance(fsa.Oracle):
    """The positive semidefinite matrix that is nearest to the mean of a noisy one."""

    def __init__(self):
        super().__init__(start=torch.zeros(3, 3))
        self._mean = self.start.new_tensor([[1, 0.9, -0.7], [0.9, 1, 0.8], [-0.7, 0.8, 1]])
        self.root = self.project(self._mean[None])[0]

    def draw(self, rng, replicas):
        return self._mean + torch.from_numpy(rng.laplace(scale=0.5**0.5, size=(replicas, 3, 3)))

    def apply(self, x, w):
        return x

    def project(self, w):
        values, vectors = torch.linalg.eigh((w + w.mT) / 2)
        return vectors * values.clamp(min=0)[:, None] @ vectors.mT

    def efficient_error(self, draws):
        noise = torch.randn(_SIMULATED, 3, 3, generator=torch.Generator().manual_seed(0))
        return (self.project(self._mean + noise / draws**0.5) - self.root).square().mean(0).sqrt()


class SharedBudget(fsa.Oracle):
    """Two newsvendors would each stock the 90% quantile of N(100, 20²), but can afford only 220."""

    def __init__(self):
        super().__init__(start=[0.0, 0.0])
        self.root, chance = self.start + 110, scipy.stats.norm.cdf(0.5)
        variance = chance * (1 - chance) / 2 * (20 / scipy.stats.norm.pdf(0.5)) ** 2
        self.covariance = variance * self.start.new_tensor([[1, -1], [-1, 1]])

    def draw(self, rng, replicas):
        return torch.from_numpy(rng.normal(100, 20, (replicas, 2)))

    def apply(self, demand, w):
        return w + 0.9 - (demand <= w).double()

    def project(self, w):
        return w - (w.sum(1, True) - 220).clamp(min=0) / 2


def _regression(*arguments, **options):
    return lambda: ConstrainedRegression(*arguments, **options)


_ON_SPHERE = [0.6, -0.48, 0.64]
PROBLEMS = {
    "box, binding": _regression(on_box, [0, 0.4, 1, 0.7], [-0.3, 0, 0.5, 0]),
    "box, just binding": _regression(on_box, [0, 0.4, 1, 0.7], [0, 0, 0, 0]),
    "box, not binding": _regression(on_box, [0.2, 0.4, 0.9, 0.7], [0, 0, 0, 0]),
    "simplex, binding": _regression(on_simplex, [0.5, 0, 0.3, 0.2], [0.2, -0.1, 0.2, 0.2]),
    "simplex, just binding": _regression(on_simplex, [0.5, 0, 0.3, 0.2], [0.2, 0.2, 0.2, 0.2]),
    "simplex, not binding": _regression(on_simplex, [0.4, 0.1, 0.3, 0.2], [0, 0, 0, 0]),
    "ball, binding": _regression(on_ball, _ON_SPHERE, [x / 2 for x in _ON_SPHERE]),
    "ball, just binding": _regression(on_ball, _ON_SPHERE, [0, 0, 0]),
    "ball, not binding": _regression(on_ball, [0.3, -0.2, 0.5], [0, 0, 0]),
    "box, condition 4,000, multipliers near 0": _regression(
        on_box, [0, 0.4, 0, 0.7], [-1e-4, 0, 0, 0], correlation=0.998
    ),
    "box, a standard error from binding": _regression(
        on_box, [0.016, 0.4], [0, 0], correlation=0.95
    ),
    "box, root 1e4, slope 1e-3": _regression(
        on_box, [0, 0.4, 1, 0.7], [-0.3, 0, 0, 0], units=1e4, slope=1e-3
    ),
    "the nearest semidefinite matrix": NearestCovariance,
    "two quantiles that share a budget": SharedBudget,
}
