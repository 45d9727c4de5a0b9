"""The numerical methods behind `estimate_rt`."""
