"""What is in a recording, for `geoframe inspect`."""
