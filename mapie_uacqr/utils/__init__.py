"""Settings, jobs, memory, and what differs between versions of the dependencies."""
