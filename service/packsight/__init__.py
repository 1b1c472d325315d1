"""Battery health for electric fleets."""
