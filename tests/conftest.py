from hypothesis import HealthCheck, settings

# Kernels compile inside the first example, so no deadline; the examples are the same on every run.
settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
