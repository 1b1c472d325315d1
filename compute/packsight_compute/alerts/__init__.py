"""Alerts: their wording, their life, and the rules that need a whole fleet."""
