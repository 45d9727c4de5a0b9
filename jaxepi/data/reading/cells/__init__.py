"""What one cell says: a word, a name, a number or a time."""
