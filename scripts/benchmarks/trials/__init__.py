"""The measurements that need torch or a peer. `processes.trial` gives each its own process."""
