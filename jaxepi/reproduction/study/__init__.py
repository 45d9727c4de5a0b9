"""Estimators of R0, tried on simulated outbreaks."""
