"""HTTP/1.1 in both directions. It knows nothing of tenants or models."""
