"""The exact jump process."""
