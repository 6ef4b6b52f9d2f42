"""The base layer: connecting, keys, Cartesi's contracts, inputs, claims and proofs."""
