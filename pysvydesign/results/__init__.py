"""What the functions return: frames, summaries and plots."""
