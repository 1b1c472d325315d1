"""Plotly figures, built as plain dictionaries because Plotly's own classes are too slow for a page load."""
