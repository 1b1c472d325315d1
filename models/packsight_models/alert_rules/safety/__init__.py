"""The safety rules, which both the cloud and the vehicle run as rows arrive (docs/methods/alert-rules.md)."""
