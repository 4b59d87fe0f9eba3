"""Whether a request fits a server. It sees a request only as a `Stay`, and knows nothing of tenants."""
