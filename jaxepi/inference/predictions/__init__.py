"""Nowcasts and forecasts, as every method returns them."""
