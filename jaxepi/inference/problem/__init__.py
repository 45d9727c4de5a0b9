"""A model and its data as a density over the unknowns."""
