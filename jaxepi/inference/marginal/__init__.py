"""Laplace's approximation for hierarchies, which fits and posteriors share."""
