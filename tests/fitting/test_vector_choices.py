"""Declaring a vector of continuous choices."""

import pytest
import torch

import faithful_sa as fsa


def stocks(interval, **changes):
    parts = {
        "states": {"x": fsa.Continuous(2)},
        "choices": {"kept": interval},
        "reward": lambda x, kept: (x - kept).sqrt().sum(-1),
        "transitions": {"x": lambda kept: kept},
        "beta": 0.9,
    }
    return fsa.Program(**parts | changes)


def test_a_vector_interval_prints_its_size():
    assert repr(fsa.Interval([0, 1], lambda x: x, size=2)) == (
        "Interval(2 numbers, a function, size=2)"
    )


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: fsa.Interval(0, 1, size=0), "size"),
        (lambda: fsa.Interval([0, 0, 0], 1, size=2), "one number or 2"),
        (lambda: fsa.Interval([0, 2], 1, size=2), "must not be above"),
        (lambda: stocks(fsa.Interval(0, lambda x: x.sum(-1), size=2)), "high end of kept returned"),
        (
            lambda: stocks(
                fsa.Interval(0, 1, size=2),
                states={"x": torch.linspace(2, 3, 5)},
                reward=lambda kept: kept.sum(-1),
                transitions={"x": lambda x: x},
            ),
            "'kept' has a size, which a grid cannot take",
        ),
    ],
)
def test_mistakes_are_named(declare, message):
    with pytest.raises(ValueError, match=message):
        declare()
