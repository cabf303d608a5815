"""What a study is of: the loss, its data, the starts and the test of success."""
