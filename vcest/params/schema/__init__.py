"""The keys of the parameter file, as frozen objects. Short forms are expanded as they are read."""
