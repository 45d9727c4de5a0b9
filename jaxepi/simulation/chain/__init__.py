"""Engines that move whole people in fixed steps."""
