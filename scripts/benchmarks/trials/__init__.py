"""The measurements that need torch. `processes.trial` calls each in a process of its own."""
