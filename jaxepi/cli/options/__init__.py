"""From the words on a command line to the library's arguments."""
