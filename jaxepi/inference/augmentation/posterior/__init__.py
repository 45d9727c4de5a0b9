"""The joint density of the unknowns and the events."""
