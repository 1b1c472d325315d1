"""Forecast when a battery will reach its end of life, and its warranty risk (docs/methods/forecast.md)."""
