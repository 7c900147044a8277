"""The whole solve in one kernel, traced from the same engine that runs on arrays."""
