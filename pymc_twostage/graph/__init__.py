"""What the user's model says: the likelihood unit by unit, and linear-Gaussian structure."""
