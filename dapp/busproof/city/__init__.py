"""What the city published: the registry, zones, rules and timetables."""
