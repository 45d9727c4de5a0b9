"""What all results share: the base, draws, and saving."""
