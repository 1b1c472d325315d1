"""The safety rules, which cloud and vehicle both run as rows arrive."""
