"""Standard models and their options."""
