"""Methods that rest on the likelihood of each count given the past."""
