"""Reproduction numbers and growth, from the equations near the disease-free state."""
