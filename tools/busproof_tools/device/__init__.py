"""What runs on a bus or a fixed witness: fixes and sightings in, signed reports out."""
