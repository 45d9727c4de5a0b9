"""Posteriors by Markov chain Monte Carlo."""
