"""The bundle of models that the cloud deploys to a vehicle."""
