"""What `update` does with new labelled rows."""
