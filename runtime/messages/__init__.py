"""Messages from a tag that runs on its own clock."""
