"""The built-in selectors: the paper's, its baselines, and this project's own."""
