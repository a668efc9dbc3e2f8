"""The residual covariances R. ``base`` has the interface, and ``weighted`` the kind that linear traits have."""
