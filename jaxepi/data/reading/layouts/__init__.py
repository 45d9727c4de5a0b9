"""From a table to records, for each way that counts are laid out."""
