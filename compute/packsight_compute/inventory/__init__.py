"""What the operator has stated about vehicles and pack types."""
