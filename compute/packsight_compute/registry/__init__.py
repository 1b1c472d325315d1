"""Each version of a pack type's models, and how one comes to replace another."""
