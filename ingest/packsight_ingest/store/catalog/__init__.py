"""The SQL catalog, with one repository module for each subject. No SQL is written elsewhere.

A repository reads and writes rows, and decides nothing. Each of its methods is a transaction of its own,
unless it is called inside `with store.catalog.writing():`, where it joins that transaction.
"""
