"""A model's equations as text or LaTeX."""
