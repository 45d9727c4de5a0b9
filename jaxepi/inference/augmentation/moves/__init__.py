"""The Markov moves over unknowns and unseen events."""
