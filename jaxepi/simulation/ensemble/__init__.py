"""Summaries of more replicates than memory holds."""
