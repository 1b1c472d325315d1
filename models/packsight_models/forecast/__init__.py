"""How much longer a battery will last."""
