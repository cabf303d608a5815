"""The problem of a study: its loss, its data, its starts and its test of success."""
