"""Transition kernels, their samplers, and discretised Gaussian processes."""
