"""Batching, sharding and compilation."""
