"""The embedded node as a Rollups 1.5 one."""
