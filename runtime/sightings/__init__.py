"""What one receiver knows of where a tag is, and one position from what several know."""
