"""A model as a graph of compartments and flows."""
