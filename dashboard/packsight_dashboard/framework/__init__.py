"""The components and callbacks that all pages are built from."""
