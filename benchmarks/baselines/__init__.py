"""What geoframe is compared with."""
