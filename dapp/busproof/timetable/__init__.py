"""Published timetables: their storage, and the part in force as columns."""
