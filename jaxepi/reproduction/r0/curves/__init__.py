"""Methods that fit a curve to the running sums."""
