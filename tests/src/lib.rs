//! Drives real programs on a throwaway host.
