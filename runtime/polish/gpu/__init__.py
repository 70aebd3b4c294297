"""Suppression, separation and a site's network on a GPU, on the device that a backend has opened."""
