"""The gateway: it takes reports over HTTP, stores them, and gets them on chain in batches."""
