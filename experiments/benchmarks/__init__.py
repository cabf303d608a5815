"""Speed and memory against the peers, as ratios within one run."""
