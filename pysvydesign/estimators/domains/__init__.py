"""Distribution functions of small domains (Kovačević), all domains in one pass."""
