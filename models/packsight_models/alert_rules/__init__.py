"""The rules that raise alerts, and their limits."""
