"""Text and images: reading them, and turning them into numbers."""
