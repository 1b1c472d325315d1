"""Take in data that arrives by itself: files in a watched folder or bucket, and messages over MQTT.

`watching` imports each finished file that `watched_files` lists. `subscriber` receives messages on the
`topics`, `records` maps them to rows, and `receiving` stores those. `ledger` keeps what became of it all.
"""
