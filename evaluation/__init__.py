"""Workloads, simulated engines, live replay, scores and reports."""

__all__: list[str] = []
