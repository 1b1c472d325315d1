"""Cell models: the profile, what it predicts, and how it is fitted."""
