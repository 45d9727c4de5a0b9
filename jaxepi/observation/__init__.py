"""What is observed of an epidemic, and with what noise."""
