"""Inference when the epidemic itself is random: filters, and what is built on them."""
