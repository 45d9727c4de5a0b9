"""What is happening now and what comes next, from counts alone; and scores of both."""
