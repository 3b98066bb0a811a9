"""Picks the equation for a stage."""

from faithful_sa.core.equation import Equation
from faithful_sa.program.maximise.episodic import Episodic
from faithful_sa.program.solve import episodic, finite_horizon
from faithful_sa.program.solve.continuous import Estimated
from faithful_sa.program.solve.contraction import Contraction
from faithful_sa.program.solve.enclosure import Enclosure
from faithful_sa.program.solve.infinite_horizon import InfiniteHorizon
from faithful_sa.program.stage.stage import Stage


def equation_of(stage: Stage, wide: bool) -> Equation:
    """Return the equation that `solve` iterates. `wide` is as in `Gridded`."""
    if stage.model.horizon is not None:
        return finite_horizon.equation(stage)
    if isinstance(stage.maximiser, Episodic):
        return episodic.equation(stage, stage.maximiser)
    return infinite_horizon(stage, wide).equation()


def infinite_horizon(stage: Stage, wide: bool = False) -> InfiniteHorizon:
    """Return the loop with the strongest claim on its error that holds for this model."""
    if stage.model.intervals:
        return Estimated(stage)
    if not stage.preferences.additive:
        return Enclosure(stage)
    return Contraction(stage, centred=stage.model.shifts and not wide)
