"""Barriers watched at all times, knock-ins and events that move the state. Begin with `rollback`."""
