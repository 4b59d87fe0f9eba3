"""The servers: which exist, which are up, and the pools that share them out."""
