"""Which rows belong together: splits that keep clusters whole, and signs of hidden clusters."""
