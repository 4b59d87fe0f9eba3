"""Who is next: the tenants' queues, their counters and their order."""
