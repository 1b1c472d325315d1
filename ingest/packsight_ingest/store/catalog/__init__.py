"""The SQL catalog, with one repository module for each subject. No SQL is written elsewhere."""
