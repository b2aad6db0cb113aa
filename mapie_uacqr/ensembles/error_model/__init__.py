"""The law of a point model's errors, learned from held-out predictions."""
