"""A seeded fleet, with scripted offenders, whose reports are real inputs."""
