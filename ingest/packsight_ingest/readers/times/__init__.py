"""Parse the dates and times in a table, in the same way for every command."""
