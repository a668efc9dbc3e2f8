"""Relationship matrices K among the levels of a random effect. ``base`` has the interface that they all share."""
