"""The diffusion approximation."""
