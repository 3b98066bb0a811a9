"""From Hydra's config to checked settings, models and solvers."""
