"""What there is to see: boxes, and the textures on their faces."""
