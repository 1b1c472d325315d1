"""What the cloud and the vehicle agree on: signals, times, nameplates, batches and errors."""
