"""One file for each kind of fine, named after it, with the rule that decides it."""
