"""Basic file handling that the readers, the store and the exporters share."""
