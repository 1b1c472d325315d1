"""Files that are no tables, decoded into one. A built-in mapping then reads its columns."""
