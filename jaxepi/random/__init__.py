"""Random streams, variates and log densities."""
