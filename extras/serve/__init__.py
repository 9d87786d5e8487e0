"""Forecasts from a finished model: --predict and --score."""
