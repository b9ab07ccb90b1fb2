//! From the access a host grants today to a policy: import, mining and merging.
