"""Users' oracles with constraints, controlled chains, dicts and data, whose answers are known."""

import numpy as np
import torch

import faithful_sa as fsa


class Positive(fsa.Oracle):
    """The mean of unit normals, restricted to w ≥ 0."""

    def __init__(self, mean=(-0.5, 1.0)):
        super().__init__(start=[1.0] * len(mean))
        self.mean = torch.tensor(mean, dtype=torch.float64)

    def draw(self, rng, replicas):
        return self.mean + torch.from_numpy(rng.normal(size=(replicas, len(self.mean))))

    def apply(self, x, w):
        return w + 0.3 * (x - w)

    def project(self, w):
        return w.clamp(min=0)


class KnownPositive(Positive):
    def exact(self, w):
        return self.apply(self.mean, w)


class Feedback(fsa.Oracle):
    """The mean of x′ = 1 + x/2 − w/2 + ε. At w = 1 it is w, and the efficient deviation is 1."""

    def __init__(self):
        super().__init__(start=[0.0])

    def draw(self, rng, replicas):
        return torch.zeros(replicas, 1, dtype=torch.float64)

    def draw_at(self, w, previous, rng):
        return 1 + (previous - w) / 2 + torch.from_numpy(rng.normal(size=w.shape))

    def apply(self, x, w):
        return w + (x - w) / 4


class KnownFeedback(Feedback):
    def exact(self, w):
        return self.apply(2 - w, w)


class Normal(fsa.Oracle):
    """The means (1, −1) and the common variance 4 of two normal variables, by name."""

    MEAN = torch.tensor([1.0, -1.0], dtype=torch.float64)

    def __init__(self):
        super().__init__(start={"mean": [0.0, 0.0], "variance": 1.0})

    def draw(self, rng, replicas):
        return self.MEAN + torch.from_numpy(rng.normal(0, 2, (replicas, 2)))

    def apply(self, x, w):
        return {"mean": x, "variance": (x - w["mean"]).square().mean(1)}

    def exact(self, w):
        return {"mean": self.MEAN, "variance": 4 + (self.MEAN - w["mean"]).square().mean()}

    def decode(self, w):
        return {"mean": w["mean"], "=deviation<b>": w["variance"].abs().sqrt()}


class Everything(fsa.Oracle):
    """Two copies of `Feedback` by name, of which one is held at or below 1/2."""

    def __init__(self):
        super().__init__(start={"free": 0.0, "capped": 0.0})

    def draw(self, rng, replicas):
        return {name: torch.zeros(replicas, dtype=torch.float64) for name in self.start}

    def draw_at(self, w, previous, rng):
        noise = {name: torch.from_numpy(rng.normal(size=len(w[name]))) for name in w}
        return {name: 1 + (previous[name] - w[name]) / 2 + noise[name] for name in w}

    def apply(self, x, w):
        return {name: w[name] + (x[name] - w[name]) / 4 for name in w}

    def exact(self, w):
        return self.apply({name: 2 - w[name] for name in w}, w)

    def project(self, w):
        return w | {"capped": w["capped"].clamp(max=0.5)}


class Line(fsa.Oracle):
    """Least squares of the column y on the column x."""

    def __init__(self):
        super().__init__(start={"intercept": 0.0, "slope": 0.0})

    def apply(self, rows, w):
        error = rows["y"] - w["intercept"] - w["slope"] * rows["x"]
        return {"intercept": w["intercept"] + error, "slope": w["slope"] + error * rows["x"]}


class FallingLine(Line):
    def project(self, w):
        return w | {"slope": w["slope"].clamp(max=0)}


class GroupMeans(fsa.Oracle):
    """The mean of y for each value of the column `group`, which serves as an index."""

    def __init__(self):
        super().__init__(start=np.zeros(2))

    def apply(self, rows, w):
        return w.scatter(1, rows["group"][:, None], rows["y"][:, None])

    def exact(self, w):
        return (w + 1) / 2
