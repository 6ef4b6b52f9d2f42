"""Whether a reported position can be believed. Facts only: nothing here knows of money."""
