"""The table of results, and the files that hold it."""
