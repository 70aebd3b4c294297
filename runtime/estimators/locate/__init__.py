"""From a tag's channel to its position, radius95 and fit."""
