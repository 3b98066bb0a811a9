"""Wrappers that turn a user's oracle into a plain one, so that solvers and checks need no cases.

A plain oracle has a tensor for its iterate, no constraint, and all its randomness from `rng`.
"""
