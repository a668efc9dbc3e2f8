"""The covariance structures among the levels of a random group. ``base`` has their interface."""
