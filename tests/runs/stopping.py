"""ROOT-SA that signals its own process at the step that STOP_AT names; 0 is before the first."""

import os

import faithful_sa as fsa


class RootSA(fsa.RootSA):
    def init(self, oracle, w):
        _signal_at(oracle, 0)
        return super().init(oracle, w)

    def step(self, oracle, state, sample, t):
        _signal_at(oracle, t)
        super().step(oracle, state, sample, t)


def _signal_at(oracle, t):
    if os.environ.get("STOP_AT") == f"{'biased' if oracle.biased else 'unbiased'} {t}":
        for number in os.environ["STOP_SIGNAL"].split():
            os.kill(os.getpid(), int(number))
