"""One module or subpackage for each page, whose `layout` function app.py maps to a URL."""
