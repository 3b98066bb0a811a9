"""The households of a model as a paper reports them: inequality, profiles and welfare."""

from faithful_sa.program.results.cross_section.cross_section import CrossSection, first_states

__all__ = ["CrossSection", "first_states"]
