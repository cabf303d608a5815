"""The table of a study's results, and the files that hold it: checkpoints and saved studies."""
