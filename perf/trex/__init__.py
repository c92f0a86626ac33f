"""TRex profiles, the node that they fit, and a runner. See docs/performance.md."""
