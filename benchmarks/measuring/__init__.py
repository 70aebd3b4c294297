"""Running trials and timing calls."""
