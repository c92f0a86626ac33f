"""`make demo`: one subscriber's story, from attach to detach."""
