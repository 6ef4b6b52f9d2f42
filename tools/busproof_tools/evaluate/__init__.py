"""The experiment of Loivos et al., section 6, and further attacks, on the real back-end."""
