"""What the operator sees: the status, the metrics, the usage log and the dashboard."""
