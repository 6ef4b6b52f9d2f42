"""Whether a reported position can be believed: the proofs, credibility, and the trust gate."""
