"""One request, from the caller's key to its bill."""
