"""Plotly figures, as plain dictionaries: Plotly's own classes take longer than a page may."""
