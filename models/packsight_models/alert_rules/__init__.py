"""The rules that raise alerts, and their limits (docs/methods/alert-rules.md)."""
