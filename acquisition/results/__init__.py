"""What a run leaves behind: `results.json`, the arrays beside it, and the way back from both."""
