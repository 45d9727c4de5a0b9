"""R0 from the early counts of an outbreak."""
