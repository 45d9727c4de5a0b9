"""Unknowns from many filters: iterated filtering, and particle MCMC."""
