"""Decode files that are not tables into sheets, whose columns a built-in mapping then reads."""
