"""The Dash pages and their figures."""
