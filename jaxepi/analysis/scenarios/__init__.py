"""Variants of one epidemic, side by side."""
