"""Battery science on arrays, and the types that cloud and vehicle share."""
