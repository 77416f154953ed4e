"""What the world does. Nothing here runs inference."""
