"""The components, forms and callbacks that all pages are built from."""
