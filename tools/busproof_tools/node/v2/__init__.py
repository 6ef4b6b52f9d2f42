"""The embedded node as a Rollups 2.0 one."""
