"""The dashboard's own copy of the notices, in SQLite, which can always be made again."""
