"""The three ways to share the work with an edge: send it keyframes, frames, or nothing."""
