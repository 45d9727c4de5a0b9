"""The reproduction number over time."""
