"""What we know about the user's models, and how we handle them."""
