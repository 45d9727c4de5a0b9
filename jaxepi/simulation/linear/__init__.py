"""A model's equations near one state, for analysis and for checking an engine's step."""
