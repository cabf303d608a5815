"""What a study returns, and its statistics and plots."""
