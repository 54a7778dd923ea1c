"""From what the user wrote to columns of numbers or categories. Nothing here reaches `eval`."""
