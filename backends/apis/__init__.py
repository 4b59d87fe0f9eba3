"""Wire formats, one family to a file. What one server does differently is in its adapter."""
