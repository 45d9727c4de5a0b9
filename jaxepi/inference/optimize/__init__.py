"""Point estimates and their intervals."""
