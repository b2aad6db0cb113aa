"""Utilities: settings, parallel jobs, memory, warnings, and differences between dependencies."""
