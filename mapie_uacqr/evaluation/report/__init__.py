"""The side-by-side report on several models: its checks, its statements, and its page."""
