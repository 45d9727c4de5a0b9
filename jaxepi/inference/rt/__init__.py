"""Rt over time, as a fitted model and every estimator give it."""
