"""Find out what a user's functions read, and where they jump."""
