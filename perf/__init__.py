"""`make bench`: kedge beside its peers, in interleaved rounds. See docs/performance.md."""
