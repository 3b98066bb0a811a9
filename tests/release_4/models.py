"""The problems whose results are stored here. None of them may change."""

import torch

import faithful_sa as fsa


class Normal(fsa.Oracle):
    """Named parameters: a mean of 3 and a scale of 2."""

    def draw(self, rng, replicas):
        return torch.from_numpy(rng.normal(3, 2, replicas))

    def apply(self, x, w):
        return {"mean": x, "scale": w["scale"] + (x - w["mean"]) ** 2 - w["scale"] ** 2}


class Nonnegative(fsa.Oracle):
    """A constraint: the point of the positive quadrant nearest to (−0.5, 1) is (0, 1)."""

    def draw(self, rng, replicas):
        return torch.from_numpy(rng.normal([-0.5, 1.0], 1, (replicas, 2)))

    def apply(self, x, w):
        return x

    def project(self, w):
        return w.clamp(min=0)


class Controlled(fsa.Oracle):
    """A chain that depends on w. Its mean is 2w, which is 1 at w = 0.5."""

    def draw(self, rng, replicas):
        return torch.zeros(replicas, 1)

    def draw_at(self, w, previous, rng):
        return previous / 2 + w + torch.from_numpy(rng.normal(size=w.shape))

    def apply(self, x, w):
        return w + 1 - x


class Mean(fsa.Oracle):
    """The mean of the column x of a data set."""

    def apply(self, rows, w):
        return {"mean": rows["x"]}


def line(intercept, slope):
    """Three moments that are linear in two parameters."""
    return {"first": intercept, "second": intercept + slope, "third": intercept + 2 * slope}


def worker():
    """Hours n are chosen once in each period. They equal the wage, so v = wage²/2/(1 − β)."""
    return fsa.Program(
        states={"z": fsa.Markov([1.0], [[1.0]])},
        choices={"n": fsa.Interval(0.0, 3.0)},
        parameters={"wage": 1.0},
        reward=lambda n, wage, z: z * wage * n - n**2 / 2,
        beta=0.5,
    )


def labour_market():
    """Demand is Z − wage, so hours are Z/2 at every date."""
    return {
        "household": worker(),
        "start": {"wage": 0.8},
        "given": {"Z": 2.0},
        "conditions": {"labour": lambda n, Z, wage: n - (Z - wage)},
    }
