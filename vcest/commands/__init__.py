"""Short commands that only arrange the work of other packages."""
