"""Oracles of a user's own: error, coverage and width against the efficient ones."""
