"""Integration: the diffrax solver, stopping, and batches over cores and devices."""
